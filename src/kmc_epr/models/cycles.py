"""Kolmogorov's cycle condition on a graph of rates."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kmc_epr.base.arrays import Array

LOG_TOLERANCE = 1e-8


def _route(graph: sparse.csr_array, start: int, goal: int) -> list[int]:
    """The nodes of a shortest route, without the goal; only the start if there is none."""
    _, parents = csgraph.breadth_first_order(graph, start)
    route = [goal]
    while parents[route[-1]] >= 0:
        route.append(parents[route[-1]])
    return route[:0:-1] or [start]


def _spanning_forest(graph: sparse.csr_array) -> tuple[Array, Array]:
    """The nodes that are not roots, and their parents."""
    roots = np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]
    parents = csgraph.dijkstra(
        graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )[1]
    children = np.flatnonzero(parents >= 0)
    return children, parents[children]


def _log_weights(graph: sparse.csr_array, children: Array, parents: Array) -> Array:
    """What detailed balance along the forest implies for each node, relative to its root."""
    ancestor, log_weight = np.arange(graph.shape[0]), np.zeros(graph.shape[0])
    ancestor[children] = parents
    log_weight[children] = np.log(graph[parents, children]) - np.log(graph[children, parents])
    # Each round doubles the generations between a node and the ancestor that it refers to.
    while (ancestor != ancestor[ancestor]).any():
        log_weight, ancestor = log_weight + log_weight[ancestor], ancestor[ancestor]
    return log_weight


def violating_walk(graph: sparse.csr_array) -> list[int] | None:
    """A closed walk whose rates differ from its reverse's, or a lone move with no way back."""
    starts, ends = graph.nonzero()
    if not len(starts):
        return None
    forward, backward = graph[starts, ends], graph[ends, starts]
    if not backward.all():
        start, end = starts[backward.argmin()], ends[backward.argmin()]
        way_back = _route(graph, end, start)
        return [start, *way_back, start] if len(way_back) > 1 else [start, end]

    children, parents = _spanning_forest(graph)
    log_weight = _log_weights(graph, children, parents)
    excess = log_weight[starts] - log_weight[ends] + np.log(forward) - np.log(backward)
    unbalanced = np.flatnonzero(np.abs(excess) > LOG_TOLERANCE)
    if not len(unbalanced):
        return None
    start, end = starts[unbalanced[0]], ends[unbalanced[0]]
    forest = sparse.csr_array((np.ones(len(children)), (children, parents)), shape=graph.shape)
    return [start, *_route(forest + forest.T, end, start), start]
