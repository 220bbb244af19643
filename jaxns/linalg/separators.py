"""Small sets of vertices that split a graph, for all its connected parts at once.

Any order of a part's vertices gives a separator for each place at which it is cut: the later
vertices that have an earlier neighbour. The best cut of a few orders is taken, and a maximum flow
then finds the smallest separator near it. Every vertex must be its own neighbour.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Each side has at least this share of its part, so the depth of a dissection is logarithmic.
_BALANCE = 0.1
# Steps of diffusion, which flatten the ragged front of a search in an irregular graph.
_DIFFUSIONS = 20
# The flow may move a separator by this many times its own size, in parts of so many vertices.
_REACH, _LEAST_FOR_FLOW = 2, 500


class _Cuts(NamedTuple):
    costs: np.ndarray  # For each part. It is infinite if no cut is balanced.
    sides: np.ndarray  # For each vertex: −1, +1, or 0 if it may be in the separator.
    places: np.ndarray  # Of each vertex in the order.
    ends: np.ndarray  # The last vertex of each part.


def _cuts(graph: sparse.csr_array, parts: np.ndarray, order: np.ndarray, reach: int) -> _Cuts:
    """Those with the fewest vertices for each pair that they separate."""
    order, sizes, n = order[np.argsort(parts[order], kind="stable")], np.bincount(parts), len(order)
    places, owners, starts = np.empty(n, int), parts[order], np.cumsum(sizes) - sizes
    places[order] = every = np.arange(n)
    earliest = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    front = np.cumsum(np.bincount(earliest, minlength=n) - 1)
    before = every + 1 - starts[owners]
    after = sizes[owners] - before - front
    smaller = np.minimum(before, after)
    costs = np.where(smaller > _BALANCE * sizes[owners], front / (before * after).clip(1), np.inf)
    least = np.minimum.reduceat(costs, starts)
    cut = np.minimum.reduceat(np.where(costs == least[owners], every, n), starts)[parts]
    margin = np.minimum(reach * front[cut], smaller[cut] // 3)
    beyond = (earliest > cut) & (places > cut + front[cut] + margin)
    # With nothing beyond the margin, the flow would find no cut, and the part would stay whole.
    margin *= np.bincount(parts, beyond)[parts] > 0
    beyond |= (earliest > cut) & (margin == 0)
    sides = np.where(places <= cut - margin, -1, beyond)
    return _Cuts(least, sides, places, order[starts + sizes - 1])


def _search(graph: sparse.csr_array, starts: np.ndarray) -> np.ndarray:
    """Breadth first, from one more vertex that is joined to all the starts."""
    n, columns = graph.shape[0], np.r_[graph.indices, starts].astype(np.int32)
    rows = np.r_[graph.indptr, len(columns)].astype(np.int32)
    joined = sparse.csr_array((np.ones(len(columns)), columns, rows), (n + 1, n + 1))
    return csgraph.breadth_first_order(joined, n, return_predecessors=False)[1:]


def _diffused(graph: sparse.csr_array, places: np.ndarray) -> np.ndarray:
    degrees = np.diff(graph.indptr)
    for _ in range(_DIFFUSIONS):
        places = graph @ places / degrees
    return np.argsort(places)


def _smallest(graph: sparse.csr_array, sides: np.ndarray) -> np.ndarray:
    """A minimum cut between the sides. Each vertex between them is an arc of capacity one."""
    between = sides == 0
    rows, count, none = graph[between], int(between.sum()), sparse.csr_array((1, 1))
    first, last = (sparse.csr_array(2 * (rows @ (sides == s) > 0)[:, None]) for s in (-1, 1))
    arcs = [
        [None, sparse.eye_array(count), None, None],
        [2 * rows[:, between], None, None, last],
        [first.T, None, none, None],
        [None, None, None, none],
    ]
    network, source = sparse.block_array(arcs, format="csr", dtype=np.int32), 2 * count
    spare = network - csgraph.maximum_flow(network, source, source + 1).flow > 0
    reached = np.zeros(source + 2, bool)
    reached[csgraph.breadth_first_order(spare, source, return_predecessors=False)] = True
    between[between] = reached[:count] & ~reached[count:source]
    return between


def to_split_further(graph: sparse.csr_array, largest_whole: int) -> np.ndarray:
    """Whether each vertex is on a side of a separator. The graph's own order is tried first."""
    parts = csgraph.connected_components(graph, connection="strong")[1]
    sizes = np.bincount(parts)
    reach = _REACH if sizes.max() >= _LEAST_FOR_FLOW else 0
    own = _cuts(graph, parts, np.arange(len(parts)), reach)
    there = _cuts(graph, parts, _search(graph, own.ends), reach)
    back = _cuts(graph, parts, _search(graph, there.ends), reach)
    tried = own, there, back, _cuts(graph, parts, _diffused(graph, back.places), reach)
    costs = np.array([cuts.costs for cuts in tried])
    sides = np.choose(costs.argmin(axis=0)[parts], [cuts.sides for cuts in tried])
    splits = ((sizes > largest_whole) & np.isfinite(costs.min(axis=0)))[parts]
    sides[~splits] = 1
    return splits & ~(_smallest(graph, sides) if reach and splits.any() else sides == 0)
