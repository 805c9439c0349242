"""Checks a model's own detailed balance on small patches of its lattice.

It cannot see a cycle that needs more sites than a patch has, or surroundings that were not drawn.
"""

from functools import lru_cache
from itertools import pairwise
from math import log

import numpy as np
from scipy import sparse

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.patches import Patch, host_of, patches
from kmc_epr.models.cycles import violating_walk
from kmc_epr.rates.tables import RateTables
from kmc_epr.rates.transitions import transitions

PATCH_STATES = 1024
GRAPH_NODES = 2**11
PLAQUETTE_WORK = 2**24  # nodes × channels, over all plaquettes: some seconds
FEWEST_PLAQUETTES = 6  # as many as the cubic lattice has


@lru_cache(maxsize=16)
def _surroundings(q: int, sites: int, patch_states: int) -> Array:
    """[sample, site]: each uniform lattice, and then random ones."""
    count = min(max(GRAPH_NODES * (q - 1) // patch_states, 2 * q), 128 * (q - 1))
    random = np.random.default_rng(0)
    # Uneven mixtures reach the nearly uniform surroundings that even ones would miss.
    mixtures = random.dirichlet(np.ones(q), count)
    drawn = [random.choice(q, sites, p=mixture) for mixture in mixtures[q:]]
    return np.array([*(np.full(sites, state) for state in range(q)), *drawn], np.uint8)


def _configurations(q: int, patch: Patch) -> Array:
    """[surroundings, state of the patch, site]. The patch's states count up, as digits do."""
    inside = np.indices((q,) * len(patch.sites), np.uint8).reshape(len(patch.sites), -1).T
    around = _surroundings(q, patch.lattice.sites, len(inside))
    configurations = np.repeat(around[:, None], len(inside), axis=1)
    configurations[:, :, patch.sites] = inside
    return configurations


def _graph(tables: RateTables, patch: Patch, configurations: Array) -> sparse.csr_array:
    """The rates between the configurations, numbered in C order, of the moves in the patch."""
    shape, digits = configurations.shape[:2], (len(tables.states),) * len(patch.sites)
    nodes = configurations.reshape(-1, patch.lattice.sites)
    edges = []
    for moves in transitions(tables, patch.lattice, nodes, patch.sites):
        surroundings, _ = np.unravel_index(moves.rows, shape)
        state_after = np.ravel_multi_index(tuple(moves.targets.T), digits)
        ends = np.ravel_multi_index((surroundings, state_after), shape)
        edges.append((moves.rates, moves.rows, ends))
    if not edges:
        return sparse.csr_array((len(nodes), len(nodes)))
    rates, starts, ends = map(np.concatenate, zip(*edges, strict=True))
    return sparse.csr_array((rates, (starts, ends)), shape=(len(nodes), len(nodes)))


def _check_patch(tables: RateTables, patch: Patch) -> str | None:
    configurations = _configurations(len(tables.states), patch)
    graph = _graph(tables, patch, configurations)
    if (walk := violating_walk(graph)) is None:
        return None
    visited = np.array(tables.states)[configurations.reshape(-1, patch.lattice.sites)[walk]]
    patterns = " → ".join(f"[{' '.join(states)}]" for states in visited[:, patch.sites])
    forward = np.prod([graph[a, b] for a, b in pairwise(walk)])
    backward = np.prod([graph[b, a] for a, b in pairwise(walk)])
    outside = set(np.delete(visited[0], patch.sites))
    surroundings = " and ".join(state for state in tables.states if state in outside)
    return (
        f"on {patch.name}"
        + (f" among {surroundings} sites" if surroundings else "")
        + f", the {'cycle' if walk[0] == walk[-1] else 'move'} {patterns} has a rate product "
        f"of {forward:.6g} forwards and {backward:.6g} backwards"
    )


def _search(tables: RateTables, host: Lattice) -> str | None:
    q = len(tables.states)
    sites = max(int(log(PATCH_STATES + 0.5, q)), 4)  # a square must fit, however many the states
    work = max(GRAPH_NODES, 2 * q * q**sites) * len(tables.channels.axis)
    chosen = patches(host, sites, max(PLAQUETTE_WORK // work, FEWEST_PLAQUETTES))
    return next(filter(None, (_check_patch(tables, patch) for patch in chosen)), None)


_verdicts: dict[tuple[object, ...], str | None] = {}


def find_violation(tables: RateTables, lattice: Lattice) -> str | None:
    """A cycle that breaks detailed balance, in words, or None if no patch shows one."""
    key = (tables.states, tables.fingerprint, tables.rates_checksum, host := host_of(lattice))
    if key not in _verdicts:
        _verdicts[key] = _search(tables, host)
    return _verdicts[key]
