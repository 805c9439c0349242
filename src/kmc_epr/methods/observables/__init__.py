"""What is measured on every chain, whatever the methods; and the names of all observables."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.partition import Partition
from kmc_epr.geometry.profile import at_edges
from kmc_epr.geometry.unit_cell import MISSING
from kmc_epr.methods.protocol import Quantity, Sampler, Samples, Trace, name_in_view
from kmc_epr.rates.protocol import Rates
from kmc_epr.splitting.system import System

ENERGY = "unlike_neighbours"
DENSITY_PROFILE, ENERGY_PROFILE = "profile", "energy_profile"
PROFILES = {DENSITY_PROFILE: "coverage", ENERGY_PROFILE: ENERGY}  # what each resolves
EDGES = ("even_edge", "odd_edge")
BIAS_PREFIX = "bias_"
ALL = "all"  # stands for every observable of the whole lattice
RADIUS, EXPONENT = "grain_radius", "growth_exponent"
SIZES, SIZE = "sizes", "size"  # the islands or grains per site, in bins of their size
SIZE_TRACE = Trace(SIZES, SIZE)


def profile_traces(name: str, system: System) -> list[Trace]:
    return [
        Trace(name_in_view(name, view), name_in_view("position", view))
        for view in range(len(system.profiled))
    ]


def size_bins(sites: int) -> Array:
    """The smallest size in each bin: 1, 2, 4 and so on."""
    return 2 ** np.arange(sites.bit_length())


def overlap_name(lag: float) -> str:
    return f"overlap_{lag:.12g}"


def bond_ends(lattice: Lattice) -> tuple[Array, Array]:
    """The near and the far site of each bond, in both directions."""
    table = lattice.neighbour_table()
    return np.nonzero(table != MISSING)[0], table[table != MISSING]


def cluster_sizes(lattice: Lattice, states: Array) -> Array:
    """For each of [lattice, site], the number of like sites that bonds connect it with."""
    from scipy import sparse

    # All lattices make one graph, in which no cluster spans two of them.
    near, far = bond_ends(lattice)
    rows, bonds = np.nonzero(states[:, near] == states[:, far])
    ends = (rows * lattice.sites + near[bonds], rows * lattice.sites + far[bonds])
    graph = sparse.csr_array((np.ones(len(rows)), ends), shape=(states.size,) * 2)
    clusters = sparse.csgraph.connected_components(graph)[1]
    return np.bincount(clusters)[clusters].reshape(states.shape)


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
    """Functions of one lattice. Each kind of model has its own, with ENERGY among them."""

    name = "simulation"
    decides_burn_in = ("coverage", ENERGY)

    @abstractmethod
    def of_states(self, lattice: Lattice, states: Array) -> Samples:
        """All but ENERGY, for each of [lattice, site].

        The exact solver uses it. It is plain NumPy, so that it also checks the observer's kernel.
        """


def is_headline(name: str) -> bool:
    """Whether a percentage of it speaks for the whole lattice. A correlation is often near 0."""
    return name not in ("correlation", EXPONENT) and not name.endswith(EDGES)


def observable_named(word: str, names: Sequence[str]) -> str:
    """It also takes a move's name, and `energy` and `density`."""
    if word in names:
        return word
    plain = {"energy": ENERGY, "density": "coverage"}
    for usual, name in plain.items():
        if word.startswith(usual) and name + word.removeprefix(usual) in names:
            return name + word.removeprefix(usual)
    if f"rate_{word}" in names:
        return f"rate_{word}"
    raise KmcEprError(f"there is no observable '{word}'; {suggestion(word, names)}")


def observables_named(words: Sequence[str], names: Sequence[str]) -> list[str]:
    """It also takes ALL, and puts the energy first there. A fit is not among those."""
    whole = [name for name in names if not name.endswith(EDGES) and name != EXPONENT]
    whole.sort(key=ENERGY.__ne__)
    groups = (whole if word == ALL else [observable_named(word, names)] for word in words)
    return list(dict.fromkeys(name for group in groups for name in group))


def every_observable(rates: Rates) -> list[Quantity]:
    """A model's observables, with the rates of its moves and the values next to the cuts."""
    plain = rates.observables().quantities()
    resolved = [quantity.name for quantity in plain if quantity.name in PROFILES.values()]
    edges = [f"{name}_{edge}" for name in resolved for edge in EDGES]
    moves = [name for name, _ in rates.move_groups]
    return [*plain, *(Quantity(name, name) for name in (*moves, *edges))]
