"""What is measured on every chain, whatever the methods; and the names of all observables."""

from collections.abc import Mapping, Sequence

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition, at_edges
from kmc_epr.lattice.unit_cell import MISSING
from kmc_epr.methods.protocol import (
    ENERGY,
    Quantity,
    Samples,
    Trace,
    measurable,
    name_in_view,
)
from kmc_epr.simulator.rates import Rates
from kmc_epr.simulator.system import System

DENSITY_PROFILE, ENERGY_PROFILE = "profile", "energy_profile"
PROFILES = {DENSITY_PROFILE: "coverage", ENERGY_PROFILE: ENERGY}  # what each resolves
EDGES = ("even_edge", "odd_edge")
BIAS_PREFIX = "bias_"
ALL = "all"  # stands for every observable of the whole lattice
RADIUS, EXPONENT = "grain_radius", "growth_exponent"
SIZES, SIZE = "sizes", "size"  # the islands or grains per site, in bins of their size
SIZE_TRACE = Trace(SIZES, SIZE)
SCRIPT_WORDS = {  # what the verdict on a SPPARKS script calls them
    ENERGY: "energy",
    "grain_size": "grain size",
    RADIUS: "grain radius",
    EXPONENT: "the growth exponent",
    "coverage": "the share of spin 2",
    "correlation": "the neighbours' correlation",
    "rate_flip": "Naccept",
    "rate_flip_down_to_up": "the flips from 1 to 2",
    "rate_flip_up_to_down": "the flips from 2 to 1",
    "rate_hop": "Naccept",
}
SPPARKS_COLUMNS = {"<N>": "grain size", "<R>": "grain radius"}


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


def is_headline(name: str) -> bool:
    """Whether a percentage of it speaks for the whole lattice. A correlation is often near 0."""
    return name not in ("correlation", EXPONENT) and not name.endswith(EDGES)


def _plain(word: str) -> str:
    return " ".join(word.casefold().replace("_", " ").split()).removeprefix("the ")


def _other_words(name: str, unnamed: Mapping[str, str]) -> list[str]:
    usual = name.replace(ENERGY, "energy").replace("coverage", "density")
    words = (table.get(name, name) for table in (SCRIPT_WORDS, SPPARKS_COLUMNS, unnamed))
    return [usual, name.removeprefix("rate_"), *words]


def _proper_name(word: str, names: Sequence[str], unnamed: Mapping[str, str]) -> str:
    for fitting in (  # the nearer the spelling, the sooner
        [name for name in (*names, ALL) if name == word][:1],
        [name for name in (*names, ALL) if _plain(name) == _plain(word)],
        [name for name in names if _plain(word) in map(_plain, _other_words(name, unnamed))],
    ):
        if len(fitting) > 1:
            raise KmcEprError(f"'{word}' could be {' or '.join(fitting)}; spell it as one of those")
        if fitting:
            return fitting[0]
    raise KmcEprError(f"there is no observable '{word}'; {suggestion(word, names)}")


def proper_names(
    words: Sequence[str], names: Sequence[str], unnamed: Mapping[str, str]
) -> list[str]:
    """Takes any word that a verdict has for an observable, in any case. ALL stays as it is.

    `unnamed` has the words for the rates of moves that have no name.
    """
    return [_proper_name(word, names, unnamed) for word in words]


def observables_named(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Spells out ALL among proper names, with the energy first. A fit is not among those."""
    whole = [name for name in names if not name.endswith(EDGES) and name != EXPONENT]
    whole.sort(key=ENERGY.__ne__)
    groups = (whole if word == ALL else [word] for word in wanted)
    return list(dict.fromkeys(name for group in groups for name in group))


def every_observable(rates: Rates) -> list[Quantity]:
    """A model's observables, with the rates of its moves and the values next to the cuts."""
    plain = measurable(rates).observables().quantities()
    resolved = [quantity.name for quantity in plain if quantity.name in PROFILES.values()]
    edges = [f"{name}_{edge}" for name in resolved for edge in EDGES]
    moves = [name for name, _ in rates.move_groups]
    return [*plain, *(Quantity(name, name) for name in (*moves, *edges))]
