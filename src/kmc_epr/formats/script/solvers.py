"""`solve_style` and `sweep`: which of their settings give the dynamics of our models."""

from kmc_epr.formats.script.commands import Command
from kmc_epr.lattice.geometry import Lattice

SOLVERS = ("linear", "tree", "group")
SWEEPS = ("none", "random", "raster", "color", "color/strict")


def read_solver(command: Command) -> Command | None:
    if command.word(0) == "none":
        return None
    command.supports(command.word(0), SOLVERS, "solver")
    if command.word(0) != "group":
        command.ends_at(1)
    elif not command.number(1) > command.number(2) > 0:
        raise command.refusal("it needs a highest propensity, and then a lowest one above 0")
    elif command.arguments[3:]:
        command.supports(command.word(3), ["ngroup"], "option")
        command.whole(4)
        command.ends_at(5)
    return command


def read_sweep(command: Command) -> Command | None:
    command.supports(command.word(0), SWEEPS, "sweep")
    if command.arguments[1:] not in (("mask", "yes"), ("mask", "no")):
        command.ends_at(1)
    return None if command.word(0) == "none" else command


def check_solver(solver: Command, app: str, states: int, lattice: Lattice, is_warm: bool) -> None:
    if solver.word(0) != "group":
        return
    if is_warm and app != "diffusion off hop":
        raise solver.refusal(
            "above temperature 0, this solver of SPPARKS has been seen to sample a wrong law; "
            "prefer `solve_style tree`"
        )
    # Each move now has the rate 1, so a site's propensity is its number of moves.
    most = lattice.unit_cell.coordination
    if not app.startswith("diffusion"):
        most = min(most, states - 1)
    if solver.number(1) < most or solver.number(2) > 1:
        raise solver.refusal(
            f"a site's propensity runs from 1 to {most}, and SPPARKS changes those that lie "
            "outside these bounds; prefer `solve_style tree`"
        )


def _check_mask(sweep: Command, app: str, lattice: Lattice, is_warm: bool) -> None:
    """A mask skips the sites with more like than unlike neighbours, as if they could not move."""
    if app.startswith("diffusion"):
        raise sweep.refusal("SPPARKS stops here, since diffusion has no mask")
    if is_warm:
        raise sweep.refusal("above temperature 0, a mask suppresses moves")
    if lattice.has_self_bonds:
        raise sweep.refusal(
            "across a periodic side of 1 a site is its own neighbour, which the mask counts, so "
            "it suppresses moves; drop the mask, or open that side with `boundary`"
        )


def check_sweep(sweep: Command, app: str, lattice: Lattice, is_warm: bool) -> None:
    if sweep.word(0) != "random":
        raise sweep.refusal(
            "an ordered sweep has other dynamics than kinetic Monte Carlo; only `sweep "
            "random` and the solvers are supported"
        )
    if app == "diffusion off hop":
        raise sweep.refusal(f"SPPARKS cannot sweep with {app}")
    if app == "potts/neighonly":
        raise sweep.refusal(
            f"under a sweep, {app} shares one rate among a site's moves, which none of our "
            "models does; it is supported with a solver"
        )
    if sweep.arguments[1:] == ("mask", "yes"):
        _check_mask(sweep, app, lattice, is_warm)
    if app.startswith("diffusion") and not all(lattice.periodic):
        raise sweep.refusal(
            "beware of a fault in SPPARKS itself: under a sweep, a hop towards a neighbour that "
            "an open side lacks lands on some other site, so this script's results are wrong "
            "even on one rank; use `solve_style tree`"
        )
