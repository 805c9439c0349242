"""What a method declares, which is all that other code knows of it; and what it asks of a model.

A `Sampler` watches simulated chains. A `Solver` has a job to itself. So has a `Surveyor`, after the
chains: it gets many frames at once, and decides how closely to look at them.
Its module is imported whenever a study is planned, so it imports its kernels only when it runs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from math import log
from typing import Any, NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.estimate import Estimate
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.simulator.rate_tables import RateTables
from kmc_epr.simulator.rates import Conserved, Rates
from kmc_epr.simulator.system import Symmetry, System

Samples = dict[str, Array]  # by trace, each with time as its first axis
Observer = Callable[[Array], Samples]  # takes frames as [time, position]; see kernels/grid.py

ENERGY = "unlike_neighbours"  # the observable that every model has
NOT_LOCAL = "the RER per site of {} grows with the lattice; judge it by the method `bias`"
ROUGH = 0.2  # an accuracy that is enough to steer a search by


class Role(Enum):
    """How figures and advice use a method's `epr` and `rer`."""

    LEADING_TERM = auto()  # right as Δt → 0
    TRUE_RATE = auto()  # right at the Δt of the point
    AS_PUBLISHED = auto()  # drawn apart, and never advised on
    OTHER = auto()  # listed in the tables alone


class Section(StrEnum):
    """The report's table for a quantity. All but the observables are errors of the splitting."""

    RATES = auto()
    COEFFICIENTS = auto()
    OBSERVABLES = auto()


@dataclass(frozen=True)
class Quantity:
    """A row of the summary."""

    name: str
    trace: str  # the trace whose mean it is, or the solver's value; without that there is no row
    section: Section = Section.OBSERVABLES
    zero_by: Symmetry | None = None
    non_negative: bool = False
    is_leading_term: bool = False  # the mean is a coefficient, to be multiplied by Δt^(p−1)
    has_run_mean: bool = False  # an error whose mean over a transient run means something

    @property
    def is_error(self) -> bool:
        return self.section != Section.OBSERVABLES


@dataclass(frozen=True)
class Trace:
    """An array over chain and time."""

    name: str
    bins: str = ""  # a further dimension, if it has one; see run/layout.py


def name_in_view(name: str, view: int) -> str:
    return f"{name}_{view}" if view else name


@dataclass(frozen=True)
class Task:
    """What a method is asked to do at one point."""

    system: System
    conserved: Conserved
    start_counts: tuple[int, ...]  # the first start's sites in each state
    steps: int = 0
    is_transient: bool = False


class Effort(NamedTuple):
    """A rough cost of one solution, on one core."""

    seconds: float = 0.0
    bytes: float = 0.0


@dataclass(frozen=True)
class Goal:
    """When a surveyor may stop."""

    accuracy: float  # the half-width of the 95% interval, as a share of the value
    seconds: float  # the most work, as counted for a recent core
    quantities: tuple[str, ...] = ("epr", "rer")
    threshold: float | None = None  # if set, a value far from this needs less accuracy

    def half_width(self, value: float) -> float:
        if self.threshold is None or value <= 0:
            return self.accuracy * value
        return max(self.accuracy, min(abs(log(value / self.threshold)) / 3, ROUGH)) * value


DEFAULT_GOAL = Goal(accuracy=0.025, seconds=7.0)


class Finding(NamedTuple):
    estimate: Estimate
    note: str = ""


class OutOfReach(KmcEprError):
    """A solver found, only by trying, that it cannot serve a point."""


class Method(ABC):
    name: str  # in a study's `methods`, and in the summary
    role = Role.OTHER
    rank = 100  # methods are listed, and preferred within their role, in this order
    needs_tables = serves_transients = serves_nstop = False
    needs_every_colour = False  # to run in each step, so that the error lies at the cuts alone

    @abstractmethod
    def quantities(self) -> list[Quantity]:
        """The rows that it gives."""

    def out_of_reach(self, task: Task) -> str | None:
        """Why it cannot serve a point, or None."""
        return None

    def why_not(self, task: Task) -> str | None:
        """Why it cannot serve a point or this kind of study, or None."""
        if self.needs_tables and not isinstance(task.system.rates, RateTables):
            return "it needs a model with rate tables, and this kind has none"
        if self.needs_every_colour and task.system.scheme.runs_one:
            return NOT_LOCAL.format(task.system.scheme.name)
        if task.is_transient and not self.serves_transients:
            return "it needs run.regime: stationary"
        if task.system.nstop and not self.serves_nstop:
            return "it needs steps of one length, from sweep.dt"
        return self.out_of_reach(task)

    def caveat(self, quantity: Quantity, symmetries: frozenset[Symmetry]) -> str:
        """The note on a finite value, if it needs one."""
        return ""


class Sampler(Method):
    # If set, the observer gets the frame after every step, and a sample is the mean of its values
    # since the sample before. What it gives for the first frame that it sees is not used.
    sees_every_step = False
    decides_burn_in: tuple[str, ...] = ()  # traces that must have settled
    counts_moves = False  # the chains then count them, and fill in a trace for each of their rates
    compares_with_serial = False  # the study then runs the unsplit process, with this sampler too

    def traces(self, system: System) -> list[Trace]:
        """What its observer returns."""
        names = (quantity.trace for quantity in self.quantities())
        return [Trace(name) for name in dict.fromkeys(names)]

    @abstractmethod
    def observer(self, system: System) -> Observer:
        """A new observer. Each thread gets its own, so it may keep scratch memory."""

    def estimate(self, draws: Array, skip: int) -> Estimate:
        """The mean of a trace [chain, sample], whose first `skip` samples are burn-in."""
        from kmc_epr.estimates.statistics import estimate_after_burn_in

        return estimate_after_burn_in(draws, max(skip, 1) if self.sees_every_step else skip)


class Observables(Sampler):
    """Functions of one lattice. Each kind of model has its own, with ENERGY among them."""

    name = "simulation"
    decides_burn_in = ("coverage", ENERGY)

    @abstractmethod
    def of_states(self, lattice: Lattice, states: Array) -> Samples:
        """All but ENERGY, for each of [lattice, site].

        The exact solver uses it. It is plain NumPy, so that it also checks the observer's kernel.
        """


class Solver(Method):
    def cost(self, task: Task) -> Effort:
        return Effort()

    @abstractmethod
    def solve(self, system: System, start: Array, observes: bool = False) -> dict[str, float]:
        """Each quantity's value, on the states that `start` leads to. May raise OutOfReach.

        If it `observes`, it adds the observables, and their biases as `bias_<name>`.
        """

    def follow(self, system: System, starts: Array, chances: Array, steps: int) -> dict[str, float]:
        """Like `solve`, for a transient run from one of [start, site], if it serves those."""
        raise NotImplementedError

    def move_rate(self, system: System, start: Array) -> float:
        """The unsplit process's stationary moves per site and unit time. May raise OutOfReach."""
        raise OutOfReach(f"{self.name} does not count moves")

    def refutes(self, values: Mapping[str, float], dt: float) -> set[Symmetry]:
        """The symmetries that a solution contradicts."""
        return set()


class Surveyor(Method):
    @abstractmethod
    def survey(
        self, system: System, frames: Array, goal: Goal, entropy: list[int]
    ) -> dict[str, Finding]:
        """Each quantity's estimate, from frames in the order of their chains and of time."""


class BoxMoves(NamedTuple):
    """All that `boxes` knows of a model."""

    model: Any  # a NamedTuple whose class serves `part_key` and `build_generator`
    random_states: int  # how many states a random frame should have
    size_varies: bool  # a box's number of states depends on the states round it


class Measurable(Rates):
    """What the methods ask of a model, beyond what the simulator does."""

    @abstractmethod
    def observables(self) -> Observables:
        """The sampler that watches each of its chains, whatever the methods."""

    @abstractmethod
    def box_moves(self, system: System) -> BoxMoves:
        """Its moves within a small box."""

    @abstractmethod
    def leading_terms(self, system: System) -> Observer:
        """An observer of the coefficients A, E and W."""

    def why_no_leading_terms(self) -> str | None:
        """Why `leading_terms` must not be called, or None."""
        return None


def measurable(rates: Rates) -> Measurable:
    """The same rates, for a method's questions. Every kind of model answers those."""
    assert isinstance(rates, Measurable)
    return rates
