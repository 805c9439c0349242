"""What is measured on every chain, whatever the methods; and the names of all observables."""

from abc import abstractmethod
from collections.abc import Sequence

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.geometry.partition import Partition
from kmc_epr.geometry.profile import at_edges
from kmc_epr.methods.protocol import Quantity, Sampler, Samples, Trace, name_in_view
from kmc_epr.rates.protocol import Rates
from kmc_epr.splitting.system import System

ENERGY = "unlike_neighbours"
DENSITY_PROFILE, ENERGY_PROFILE = "profile", "energy_profile"
PROFILES = {DENSITY_PROFILE: "coverage", ENERGY_PROFILE: ENERGY}  # what each resolves
EDGES = ("even_edge", "odd_edge")
BIAS_PREFIX = "bias_"
ALL = "all"  # stands for every observable of the whole lattice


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
    """Each kind of model has its own, with ENERGY among them."""

    name = "simulation"
    decides_burn_in = ("coverage", ENERGY)

    @abstractmethod
    def of_states(self, states: Array, near: Array, far: Array) -> Samples:
        """All but ENERGY, of lattices [lattice, site] with bonds from `near` to `far` sites.

        The exact solver uses it. It is plain NumPy, so that it also checks the observer's kernel.
        """


def is_headline(name: str) -> bool:
    """Whether a percentage of it speaks for the whole lattice. A correlation is often near 0."""
    return name != "correlation" and not name.endswith(EDGES)


def observable_named(word: str, names: Sequence[str]) -> str:
    """It also takes a move's name, and `energy` and `density`."""
    plain = {"energy": ENERGY, "density": "coverage"}
    for usual, name in plain.items():
        if word.startswith(usual) and name + word.removeprefix(usual) in names:
            return name + word.removeprefix(usual)
    for candidate in (word, f"rate_{word}"):
        if candidate in names:
            return candidate
    raise KmcEprError(f"there is no observable '{word}'; {suggestion(word, names)}")


def observables_named(words: Sequence[str], names: Sequence[str]) -> list[str]:
    """It also takes ALL, and puts the energy first there."""
    whole = sorted((name for name in names if not name.endswith(EDGES)), key=ENERGY.__ne__)
    groups = (whole if word == ALL else [observable_named(word, names)] for word in words)
    return list(dict.fromkeys(name for group in groups for name in group))


def every_observable(rates: Rates, has_edges: bool = True) -> list[Quantity]:
    """A model's observables, with the rates of its moves and the values next to the cuts."""
    plain = rates.observables().quantities()
    resolved = [quantity.name for quantity in plain if quantity.name in PROFILES.values()]
    edges = [f"{name}_{edge}" for name in resolved for edge in EDGES if has_edges]
    moves = [name for name, _ in rates.move_groups]
    return [*plain, *(Quantity(name, name) for name in (*moves, *edges))]
