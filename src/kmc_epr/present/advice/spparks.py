"""The SPPARKS commands that run a set-up at a given step."""

from dataclasses import dataclass
from math import prod

from kmc_epr.geometry.lattice import shape_label
from kmc_epr.geometry.partition import Partition
from kmc_epr.models.potts import POTTS
from kmc_epr.study.point import Point

WITH_A_SOLVER = "sweep none\nsolve_style tree\n"
# `sweep random` rounds each sector's attempts down. That must leave some, and must not favour one
# size of sector over another.
FEWEST_ATTEMPTS, FEWEST_IF_UNEVEN = 1.001, 100


@dataclass(kw_only=True)
class SpparksAdvice:
    spparks: str | None = None  # one or more lines, for a script with a solver or `sweep random`
    spparks_nstop: str | None = None  # the same step, for `sweep random` alone
    spparks_subdomain: str | None = None
    spparks_processors: str | None = None  # if the sectors need the ranks in a row or a plane

    def advise_spparks(self, point: Point, step: float, largest_rate: float) -> None:
        """`step` is the point's kind of step: Δt or nstop."""
        partition = point.partition
        if (point.scheme, point.hop_owner) != ("lie", "origin") or not (
            word := _sectors(partition)
        ):
            return
        if point.nstop:
            setting, sweeps = f"nstop {step:g}", step
        else:
            # Its `diffusion off` hops at the rate 1, which sets its unit of time.
            time = step * largest_rate if point.kind == "exclusion" else step
            sweeps = step * (_sweeps_per_time(point) or largest_rate)
            setting = f"tstop {time:g}"
        attempts = sweeps * prod(partition.narrowest) * point.lattice.basis
        can_sweep = attempts >= (FEWEST_ATTEMPTS if partition.is_even else FEWEST_IF_UNEVEN)
        if not can_sweep and point.kind == POTTS and dict(point.parameters)["moves"] == "any":
            return  # its solver has other moves
        self.spparks = f"{'' if can_sweep else WITH_A_SOLVER}sector {word} {setting}"
        if can_sweep and not point.nstop and _sweeps_per_time(point):
            self.spparks_nstop = f"sector {word} nstop {sweeps:g}"
        cut = [partition.mean_widths[axis] for axis in partition.cut_axes]
        self.spparks_subdomain = shape_label(
            tuple(2 * w for w in (cut if len(set(cut)) > 1 else cut[:1]))
        )
        if word != "yes":
            ranks = (*(max(count // 2, 1) for count in partition.cells), 1)[:3]
            self.spparks_processors = f"processors {' '.join(map(str, ranks))}"

    def spparks_notes(self) -> list[str]:
        if not self.spparks:
            return []
        where = f"in SPPARKS, with subdomains {self.spparks_subdomain} wide"
        if self.spparks_processors:
            where += f" (`{self.spparks_processors}` before create_box)"
        if len(self.spparks.splitlines()) > 1:
            return [
                f"{where}, and a solver, since the step is too short for `sweep`:\n{self.spparks}"
            ]
        notes = [f"{where}: {self.spparks}"]
        if self.spparks_nstop:
            notes.append(f"under `sweep random` the same step is: {self.spparks_nstop}")
        return notes


def _sectors(partition: Partition) -> str | None:
    """The first word of `sector`. SPPARKS halves subdomains along the first one to three axes."""
    cut = partition.cut_axes
    if cut != tuple(range(len(cut))) or any(partition.cells[axis] % 2 for axis in cut):
        return None
    if partition.colour_count != 2 ** len(cut):
        return None
    return "yes" if len(cut) == partition.lattice.dimension else str(partition.colour_count)


def _sweeps_per_time(point: Point) -> float | None:
    """The attempts that `sweep random` makes at a site in unit time, if it has the model."""
    coordination, parameters = point.lattice.unit_cell.coordination, dict(point.parameters)
    if point.kind == POTTS:
        return parameters["states"] if parameters["moves"] == "any" else coordination
    return {"ising": 2, "kawasaki": coordination}.get(point.kind)
