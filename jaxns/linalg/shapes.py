"""Fits supernodes to a few shapes, with little padding. A shape is a width and a depth."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from jaxns.linalg import costs

# Each shape takes a third of a second to compile. One more must save this share of the work, and
# this many seconds of each factorisation.
_MAX_SHAPES, _LEAST_SHARE, _LEAST_SAVING = 9, 0.02, 1e-3
# Shapes are sought on a geometric grid of this ratio.
_GRID = 1.1


def seconds(prices: costs.Prices, width: Any, depth: Any) -> Any:
    """For a supernode of `width` columns with entries in `depth` later rows."""
    flops = width**3 / 2 + width**2 * depth + 2 * width * depth**2
    entries = 10 * width * (width + depth) + 2 * depth**2
    return prices.flop * flops + prices.entry * entries + prices.small_call


def amalgamate(
    widths: np.ndarray, depths: np.ndarray, parents: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """The ancestor that each supernode joins, or itself. Joining leaves the depth as it was.

    A child joins its parent if that is cheaper, or if it fits in the parent's `room`.
    """
    width, depth, joined = widths.tolist(), depths.tolist(), np.arange(len(parents))
    price = functools.partial(seconds, costs.current())
    for child, parent in enumerate(parents.tolist()):
        if parent >= 0:
            both, d = width[child] + width[parent], depth[parent]
            apart = price(width[child], depth[child]) + price(width[parent], d)
            if both <= room[parent] or (not room[parent] and price(both, d) < apart):
                width[parent], joined[child] = both, parent
    while np.any(joined != joined[joined]):
        joined = joined[joined]
    return joined


def group(widths: np.ndarray, depths: np.ndarray) -> list[np.ndarray]:
    """The supernodes of each shape. Shapes are added greedily, and the others are then moved."""
    rounded = _GRID ** np.ceil(np.log1p([widths, depths]) / np.log(_GRID)) - 1
    (width, depth), kinds, counts = np.unique(
        rounded, axis=1, return_inverse=True, return_counts=True
    )
    wide, deep = (a.reshape(-1, 1) for a in np.meshgrid(np.unique(width), np.unique(depth)))
    each = seconds(costs.current(), wide, deep)
    prices = np.where((wide >= width) & (deep >= depth), each * counts, np.inf)

    def best_beside(others: list[int]) -> tuple[int, float]:
        totals = np.minimum(prices, prices[others].min(axis=0, initial=np.inf)).sum(axis=1)
        return int(totals.argmin()), totals.min()

    chosen: list[int] = []
    total = np.inf
    while len(chosen) < _MAX_SHAPES:
        trial = [*chosen, best_beside(chosen)[0]]
        for i in range(len(trial)):
            trial[i], lower = best_beside(trial[:i] + trial[i + 1 :])
        if total - lower < max(_LEAST_SHARE * lower, _LEAST_SAVING):
            break
        chosen, total = trial, lower
    shapes = prices[chosen].argmin(axis=0)[kinds.ravel()]
    return [np.flatnonzero(shapes == shape) for shape in np.unique(shapes)]
