"""Finds a simulation's chain: which entries of x each step of a `scan` reads.

The Hessian in x is dense. With the scan's states as further variables it joins only stages that
are near each other, and a few variables that all stages share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxns.kinks.graph import Node, Program
from jaxns.kinks.structure import linearity
from jaxns.kinks.structure.dependence import TooDense
from jaxns.kinks.structure.hessian import split

# Stages may be joined over this distance. A variable that reaches further is shared.
_MAX_LAG = 3
# Each control of a stage adds its own code to the factorisation.
_MAX_CONTROLS = 16


class Chain(NamedTuple):
    loops: dict[int, tuple[int, ...]]  # By their positions: the carries that are states.
    states: int  # Their entries.
    controls: np.ndarray  # For each stage its entries of x, padded with the size of x.
    shared: np.ndarray
    places: np.ndarray  # Of the entries of x, among the controls and then the shared ones.
    lag: int  # The Hessian joins stages up to this far apart...
    depth: int  # ...and a window has so many.
    cuts: frozenset[int]
    rank: int  # Of what the cuts leave out.

    @property
    def size(self) -> int:
        """The variables of a stage."""
        return self.states + self.controls.shape[1]

    @property
    def period(self) -> int:
        """Stages this far apart can be read off one product."""
        return max(2 * self.lag + 1, self.depth)

    @property
    def products(self) -> int:
        return self.period * self.size + self.shared.size


def _carries(loop: Node) -> tuple[Node, ...]:
    return loop.params["body"].inputs[loop.params["consts"] :][: loop.params["carries"]]


def _range(links: sparse.sparray, stages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the least and the greatest stage of the rows in which it has an entry."""
    entries = links.tocoo()
    least, most = np.full(links.shape[1], np.inf), np.full(links.shape[1], -np.inf)
    np.minimum.at(least, entries.col, stages[entries.row])
    np.maximum.at(most, entries.col, stages[entries.row])
    return least, most


def _table(stages: np.ndarray, count: int) -> np.ndarray:
    """For each stage, the entries that have it."""
    (members,) = np.nonzero(~np.isnan(stages))
    members = members[np.argsort(stages[members], kind="stable")]
    rows = stages[members].astype(int)
    columns = np.arange(rows.size) - np.searchsorted(rows, rows)
    table = np.full((count, columns.max(initial=0) + 1), stages.size)
    table[rows, columns] = members
    return table


def chain(program: Program) -> Chain | None:
    """That of the longest scans, which are taken side by side."""
    loops = [n for n in linearity.shaping_hessian(program) if n.name == "loop"]
    loops = [n for n in loops if not n.params["reverse"] and any(map(linearity.moves, _carries(n)))]
    length = max((n.params["length"] for n in loops), default=0)
    loops = [n for n in loops if n.params["length"] == length]
    states = [carry for n in loops for carry in _carries(n) if linearity.moves(carry)]
    if not loops or not all(carry.real for carry in states):
        return None
    try:
        found = split(program, lifted=loops)
    except TooDense:
        return None
    if found is None:
        return None

    # An entry belongs to the first step that reads it, or else to the first that it is joined to.
    size, every = program.inputs[0].size, np.arange(length + 1.0)
    first, last = _range(found.reads[:, :size], every - 1)
    near, far = _range(found.pattern[size:, :size], every)
    own = np.where(np.isfinite(first), first, near)
    local = (own >= 0) & (np.maximum(far, last) - np.minimum(near, own) <= 2 * _MAX_LAG)
    stages = np.r_[np.where(local & np.isfinite(own), own, np.nan), every]

    joined, reads = found.pattern.tocoo(), found.reads.tocoo()
    lag = int(np.nanmax(abs(stages[joined.row] - stages[joined.col])))
    ages, controls = reads.row - stages[reads.col], _table(stages[:size], length + 1)
    depth = max(lag, int(np.nanmax(ages)))
    if depth > _MAX_LAG or np.any(ages < 1) or controls.shape[1] > _MAX_CONTROLS:
        return None
    return Chain(
        loops={
            program.positions[n]: tuple(i for i, c in enumerate(_carries(n)) if linearity.moves(c))
            for n in loops
        },
        states=sum(carry.size for carry in states),
        controls=controls,
        shared=(shared := np.flatnonzero(np.isnan(stages))),
        places=np.argsort(np.r_[controls.ravel(), shared])[:size],
        lag=lag,
        depth=depth,
        cuts=found.cuts,
        rank=found.rank,
    )
