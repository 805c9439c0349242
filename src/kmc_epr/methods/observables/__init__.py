"""What is measured on every chain, whatever the methods; and the names of all observables."""

from collections.abc import Iterable, Sequence

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.geometry.partition import Partition
from kmc_epr.geometry.profile import at_edges
from kmc_epr.methods.protocol import (
    Effort,
    Observer,
    Quantity,
    Sampler,
    Samples,
    Task,
    Trace,
    name_in_view,
)
from kmc_epr.splitting.system import System

DENSITY_PROFILE, ENERGY_PROFILE = "profile", "energy_profile"
PROFILES = {DENSITY_PROFILE: "coverage", ENERGY_PROFILE: "unlike_neighbours"}  # what each resolves
EDGES = ("even_edge", "odd_edge")
BIAS_PREFIX = "bias_"


def profile_traces(name: str, system: System) -> list[Trace]:
    return [Trace(name_in_view(name, n), True, n) for n in range(len(system.profiled))]


def edge_values(profiles: Samples, partition: Partition) -> Samples:
    """Each profile's values next to the cuts across axis 0, if there are any."""
    if 0 not in partition.cut_axes:
        return {}
    return {
        f"{PROFILES[name]}_{edge}": at_edges(profile, partition)[..., parity]
        for name, profile in profiles.items()
        for parity, edge in enumerate(EDGES)
    }


class Observables(Sampler):
    """A model whose states have no names is the Potts model."""

    name = "simulation"
    decides_burn_in = ("coverage", "unlike_neighbours")

    def quantities(self, states: tuple[str, ...]) -> list[Quantity]:
        if not states:
            return [Quantity(name, name) for name in ("unlike_neighbours", "grain_size")]
        found = [Quantity(name, name) for name in ("coverage", "unlike_neighbours", "correlation")]
        if len(states) > 2:
            found += [Quantity(f"fraction_{s}", f"fraction_{n}") for n, s in enumerate(states)]
        return found

    def traces(self, system: System) -> list[Trace]:
        profiles = [] if system.potts else profile_traces(DENSITY_PROFILE, system)
        return [*super().traces(system), *profiles]

    def cost(self, task: Task) -> Effort:
        lattice = task.system.lattice
        if task.system.potts:
            return Effort(task.samples * lattice.bonds * 5e-9, 4 * lattice.sites)
        per_sample = lattice.sites * 0.5e-9 if lattice.is_uniform else lattice.bonds * 2e-9
        return Effort(task.samples * per_sample)

    def observer(self, system: System) -> Observer:
        if system.potts:
            from kmc_epr.methods.observables.grains import GrainCounter

            return GrainCounter(system)
        from kmc_epr.methods.observables.counting import Counter

        count = Counter(system)
        if not system.is_serial:
            return count
        from kmc_epr.methods.observables.profiles import ProfileCounter

        profiles = ProfileCounter(system, DENSITY_PROFILE, of_energy=False)

        def observe(frames: Array) -> Samples:
            return count(frames) | profiles(frames)

        return observe


OBSERVABLES = Observables()


def is_headline(name: str) -> bool:
    """Whether a percentage of it speaks for the whole lattice. A correlation is often near 0."""
    return name != "correlation" and not name.endswith(EDGES)


def observable_named(word: str, names: Sequence[str]) -> str:
    """It also takes a move's name, and `energy` and `density`."""
    plain = {"energy": "unlike_neighbours", "density": "coverage"}
    for usual, name in plain.items():
        if word.startswith(usual) and name + word.removeprefix(usual) in names:
            return name + word.removeprefix(usual)
    for candidate in (word, f"rate_{word}"):
        if candidate in names:
            return candidate
    raise KmcEprError(f"there is no observable '{word}'; {suggestion(word, names)}")


def every_observable(
    states: tuple[str, ...], moves: Iterable[str], has_edges: bool = True
) -> list[Quantity]:
    """With those that only `bias` and `exact` measure. `moves` names the rates of the moves."""
    plain = OBSERVABLES.quantities(states)
    resolved = [own.name for own in plain if own.name in PROFILES.values()]
    edges = [f"{name}_{edge}" for name in resolved for edge in EDGES if has_edges]
    return [*plain, *(Quantity(name, name) for name in (*moves, *edges))]
