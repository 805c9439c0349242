"""The model and the start of a SPPARKS script, as a study's keys."""

from typing import Any

from kmc_epr.formats.script.filling import Filling
from kmc_epr.formats.script.run import ScriptRun
from kmc_epr.models.potts import POTTS

MOST_SHARES = 32

Keys = dict[str, Any]


def tidy(number: float) -> float:
    """Without the last digits of rounding, and whole if it can be."""
    number = float(f"{number:.12g}")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _model(run: ScriptRun) -> Keys:
    if run.app == "diffusion off hop":
        return {"kind": "exclusion", "hop_rate": 1}
    model: Keys = {"kind": "ising" if run.app == "ising" else "kawasaki"}
    if run.app.startswith("potts"):
        moves = "any" if run.app == "potts" and run.sweep else "neighbour"
        model = {"kind": POTTS, "states": run.states, "moves": moves}
    return model | {"temperature": tidy(run.temperature)}


def _drawn_start(model: Keys, filling: Filling) -> tuple[Keys, Keys]:
    if model["kind"] == POTTS and len(filling.shares) == 1:
        drawn = len(filling.shares[0].values)
        # With moves to a neighbour's state, one that the start lacks never appears.
        if drawn == model["states"] or (model["moves"] == "neighbour" and drawn > 1):
            return model | {"states": drawn}, {"start": "random"}
    if sum(len(own.values) for own in filling.shares) > MOST_SHARES:
        raise filling.command.refusal(
            "a start from many of the states, but not all alike, is not supported"
        )
    chances = filling.chances()
    if model["kind"] in ("exclusion", "kawasaki"):
        if len(chances) == 1:
            raise filling.command.refusal("it leaves every site alike, so nothing can hop")
        return model | {"density": tidy(chances[2])}, {"start": "random"}
    if len(chances) == 1:
        return model, {"start": "empty" if 1 in chances else "full"}
    return model, {"start": "independent", "start_shares": list(map(tidy, chances.values()))}


def model_and_start(run: ScriptRun) -> tuple[Keys, Keys]:
    """The keys under `model`, and those of the start under `run`."""
    assert run.filling
    if run.filling.file:
        return _model(run), {"start": str(run.filling.file.absolute())}
    if run.filling.is_unique:
        return _model(run), {"start": "unique"}
    return _drawn_start(_model(run), run.filling)
