"""Says what the snapshots confirm of a study, and what they leave open."""

from typing import NamedTuple

from kmc_epr.formats.evidence import Evidence, Topic
from kmc_epr.formats.file_names import grouped
from kmc_epr.formats.listing import ENERGY, PROPENSITY
from kmc_epr.snapshots.hypothesis import KINDS_WITH_ENERGY
from kmc_epr.snapshots.runs import Run
from kmc_epr.snapshots.variants import Variants, label

MOST_NAMED = 3


class Audit(NamedTuple):
    confirmed: list[str]
    unchecked: list[str]
    contradictions: list[str]  # that --force has passed
    doubts: list[str]


def _some(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return "; ".join(names[:MOST_NAMED]) + more


def _first_of_each(found: list[dict]) -> list[str]:
    """Of the messages of many files."""
    by_key = grouped((item for own in found for item in own.items()), lambda item: item[0])
    return [
        first + (f" (and the like in {len(others)} more file(s))" if others else "")
        for (_, first), *others in by_key
    ]


def _sentences(statements: list[tuple[str, str]]) -> list[str]:
    """From subjects and what is said of each. Those of which the same is said share one."""
    sentences = []
    for *others, (last, words) in grouped(statements, lambda statement: statement[1]):
        before = ", ".join(subject for subject, _ in others)
        sentences.append(f"{before} and {last}{words}" if before else f"{last}{words}")
    return sentences


def _what_is_lacking(topic: Topic, runs: list[Run], kind: str) -> str:
    """Why these runs leave a topic open."""
    if topic == Topic.CONSERVED:
        return "that takes a run of two different frames"
    if topic == Topic.PLACES:
        return "nothing in the files confirms the lattice; the columns `x y z` would"
    if topic == Topic.BOX:
        return "that takes coordinates, and box bounds that fit them"
    # Exclusion's energy is 0 on any lattice.
    has_energy = topic != Topic.RATES and kind in KINDS_WITH_ENERGY and kind != "exclusion"
    column = ENERGY if has_energy else PROPENSITY
    if all(any({column, PROPENSITY} & set(own.derived) for own in run.frames) for run in runs):
        return "the columns agree, but these frames would fit other choices as well"
    needs = "" if has_energy else " (SPPARKS writes it only with a solver)"
    return f"nothing in the files confirms them; the column `{column}` would{needs}"


def _by_what(topic: Topic, run: Run) -> list[str]:
    return [by for frame in run.frames if (by := frame.evidence.confirmed.get(topic))]


def _swept(variants: Variants, force: bool) -> list[str]:
    """Snapshots come from one model, and a study may list several."""
    found = []
    if variants.fitting and variants.ruled_out:
        rows = "are kept by --force" if force else "are left out; --force keeps them"
        found.append(
            f"the snapshots fit only {_some(list(map(label, variants.fitting)))}. The rows for "
            f"{_some([label(own) for own, _ in variants.ruled_out])} {rows}. "
            f"{variants.ruled_out[0][1]}"
        )
    if len({(own.parameters, own.density, own.particles) for own in variants.fitting}) > 1:
        found.append(
            f"nothing in the snapshots tells which of these made them: "
            f"{_some(list(map(label, variants.fitting)))}. Only that one's rows hold"
        )
    return found


def audit(runs: list[Run], variants: Variants, every: list[Evidence], force: bool) -> Audit:
    """`every` holds the evidence of each file, and that from comparing them."""
    confirmed: list[tuple[str, str]] = []
    unchecked: list[tuple[str, str]] = []
    contradicted = {topic for own in every for topic in own.contradictions}
    if Topic.NEIGHBOURS in contradicted:  # other boundaries show as other neighbours
        contradicted.add(Topic.BOUNDARIES)
    for topic in Topic:
        if topic in contradicted:
            continue
        if topic == Topic.CONSERVED and not variants.model.conserved.particles:
            continue
        means = dict.fromkeys(by for run in runs for by in _by_what(topic, run))
        lacking = [run for run in runs if not _by_what(topic, run)]
        if means:
            where = f", in {len(runs) - len(lacking)} of {len(runs)} runs" if lacking else ""
            confirmed.append((topic, f", by {' and '.join(means)}{where}"))
        if lacking:
            where = f" in {_some([run.name for run in lacking])}" if means else ""
            unchecked.append((topic, f"{where}: {_what_is_lacking(topic, lacking, variants.kind)}"))
    has_energy = any(ENERGY in frame.derived for run in runs for frame in run.frames)
    if has_energy and variants.kind not in KINDS_WITH_ENERGY:
        unchecked.append(("`energy`", f": it has no fixed meaning for the {variants.kind} model"))
    contradictions = _first_of_each([own.contradictions for own in every])
    doubts = _first_of_each([own.doubts for own in every]) + _swept(variants, force)
    return Audit(_sentences(confirmed), _sentences(unchecked), contradictions, doubts)
