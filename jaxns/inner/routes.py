"""Chooses how Newton's equations are solved, by the time and memory that each way would take."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

from jaxns import _hardware as hardware
from jaxns.kinks import SMALL, Blocks, Chain, Elements, Form, Structure, blocks, elements
from jaxns.linalg import banded, costs, dense, riccati, woodbury
from jaxns.linalg.colouring import Reading
from jaxns.linalg.sparse import Sparse

# A factorisation may hold a number for every so many bytes of memory: 3 GB of 16, in float64.
_BYTES_FOR_ENTRY = 43
# The kernels of a step of conjugate gradients, beside those of its product.
_CG_KERNELS = 6
# Outside a batch, data of fewer entries than this stay in the cache and need no route of their own.
_CACHED = 2**15
# A step that costs this many products is not worth planning for: conjugate gradients do the work.
_DEAREST = 20_000
# A dense route holds this many matrices at once. Woodbury's holds so many of its rows and squares.
_COPIES, _WOODBURY_COPIES = 3, (3, 6)
# Reading a matrix in order takes this share of the usual time for an entry.
_STREAMED = 1 / 3
# A band's time is that of three sweeps. A solve among many at once takes this share of one alone.
_SWEEP, _BATCHED_SOLVE = 1 / 3, 1 / 4
# A dense step of fewer seconds than this is not worth searching for blocks.
_LEAST_FOR_BLOCKS = 1e-3
# A pattern that takes no more products than this is not worth splitting into elements.
_FEW_PRODUCTS = 4
# Old factors get this share of a new factorisation's time for a solve, if that allows so many
# conjugate gradients. Factors of more entries than the last figure are not kept.
_REUSE_SHARE, _FEWEST_IF_REUSED, _LARGEST_KEPT = 0.2, 8, 2**24
# Else a step may take a corrector for every so many solves that it costs, up to the second figure.
# A sparse one takes none: on a CPU its solves cost as much as they save.
_SOLVES_FOR_CORRECTOR, _MAX_CORRECTORS = 10, 3


@dataclasses.dataclass(frozen=True)
class Route:
    """`factorisation` is "dense", "banded", "sparse" or "chain". None is conjugate gradients."""

    factorisation: str | None
    seconds: float = math.inf  # For one Newton step.
    rows: tuple[int, ...] = ()  # Nodes whose Jacobian is formed once, for Gram products.
    separable: bool = False  # The Hessian in them is diagonal.
    cuts: frozenset[int] = frozenset()
    rank: int = 0  # What the factorisation leaves to conjugate gradients.
    width: int = 0
    plan: Sparse | None = None
    price: int = 0  # Of one step, in steps of conjugate gradients; 0 if it always pays.
    reuse: int = 0  # The conjugate gradients that old factors get, if they are kept.
    correctors: int = 0  # Further solves that an interior step may take with one factorisation.
    quadratic: tuple[int, ...] = ()  # Nodes whose Hessian is constant, and is formed once.
    chain: Chain | None = None
    elements: tuple[Elements, Reading] | None = None  # From which a sparse matrix is assembled.
    blocks: tuple[Blocks, Reading] | None = None  # From which a dense one is.

    @property
    def products(self) -> int:
        """Those that it takes to read a band, a chain, blocks or a sparse matrix."""
        if self.blocks is not None:
            found, own = self.blocks
            return found.outputs + found.joined.size + own.products
        reading = self.chain or (self.elements[1] if self.elements else self.plan)
        return 2 * self.width + 1 if reading is None else reading.products

    @property
    def exact(self) -> bool:
        """Whether it factorises the whole matrix, in a way that is backward stable."""
        return self.factorisation == "dense" or not (self.rank or self.rows or self.chain)


def _max_entries() -> int:
    """They are numbered in 32 bits."""
    return min(hardware.current().memory // _BYTES_FOR_ENTRY, 2**31 - 1)


def _products(form: Form, count: int) -> float:
    """The time of `count` products with the Hessian, taken at once."""
    (entries, flops, matrices, kernels), prices = form.work, costs.current()
    each = prices.entry * (entries + form.size) + prices.flop * flops
    return 2 * (count * each + prices.entry * matrices * _STREAMED + prices.launch * kernels)


def _cg_step(form: Form) -> float:
    prices = costs.current()
    return _products(form, 1) + _CG_KERNELS * prices.launch + prices.wait


def _dense(form: Form, batched: bool) -> Iterator[Route]:
    n = form.size
    if _COPIES * n**2 > _max_entries():
        return
    seconds = _products(form, n) + dense.seconds(n)
    terms, rows = form.dense_parts if batched or form.work.matrices > _CACHED else ((), ())
    # Where J is no larger than the data, JᵀGJ is one matrix product and not two.
    rows = rows if n * form.count(rows) <= 2 * form.work.matrices and not form.is_spread else ()
    yield Route("dense", seconds, rows, form.is_separable(rows), quadratic=terms)


def _by_blocks(form: Form, rival: float) -> Iterator[Route]:
    n = form.size
    if (
        not _LEAST_FOR_BLOCKS < rival < math.inf
        or form.is_spread
        or (found := blocks(form.main)) is None
    ):
        return
    reading, data = Reading(found.pattern), found.product.inputs[found.side]
    columns = data.shape[found.summed[0]]
    if (
        reading.fewest_products < n / 2
        and _COPIES * (found.outputs * columns) ** 2 < _max_entries()
    ):
        route = Route("dense", blocks=(found, reading))
        prices = costs.current()
        grams = len(found.pairs) * data.size * (prices.entry + 2 * prices.flop * columns)
        seconds = grams + _products(form, route.products) + dense.seconds(n)
        yield dataclasses.replace(route, seconds=seconds)


def _elements(form: Form, structure: Structure, plan: Sparse) -> tuple[Elements, Reading] | None:
    """If they take fewer products than the whole pattern."""
    if plan.fewest_products <= _FEW_PRODUCTS or (found := elements(form.main, structure)) is None:
        return None
    reading = Reading(found.pattern)
    return (found, reading) if reading.products < plan.fewest_products else None


def _structured(form: Form, structure: Structure, rival: float) -> Iterator[Route]:
    n, count, width = form.size, form.count(structure.rows), structure.bandwidth
    if count and form.is_spread:
        return
    if count * (_WOODBURY_COPIES[0] * n + _WOODBURY_COPIES[1] * count) > _max_entries():
        return
    separable = form.is_separable(structure.rows)
    route = Route(
        "banded", math.inf, structure.rows, separable, structure.cuts, structure.rank, width
    )
    if width <= banded.MAX_WIDTH:
        factor = solve = banded.seconds(n, width) * _SWEEP
    elif n > SMALL and costs.current().entry * structure.pattern.nnz < rival:
        plan = Sparse(structure.pattern)
        factor, solve = plan.schedule.seconds, plan.schedule.solve_seconds
        if plan.schedule.entries > _max_entries() or factor > rival:
            return
        parts = _elements(form, structure, plan)
        route = dataclasses.replace(route, factorisation="sparse", plan=plan, elements=parts)
    else:
        return
    if n * route.products > _max_entries():
        return
    seconds = factor + (2 + 2 * structure.rank) * solve + 2 * structure.rank * _cg_step(form)
    if count:
        seconds += woodbury.seconds(count, n, separable) + count * solve * _BATCHED_SOLVE
    yield dataclasses.replace(route, seconds=seconds + _products(form, route.products))


def _along_chain(form: Form) -> Iterator[Route]:
    if (chain := form.chain) is not None:
        count, size = len(chain.controls), chain.shared.size + (chain.depth + 1) * chain.size
        seconds = riccati.seconds(count, size) + _products(form, chain.products + 2 * chain.rank)
        if _COPIES * count * size**2 <= _max_entries():
            yield Route("chain", seconds, cuts=chain.cuts, rank=chain.rank, chain=chain)


def _with_reuse(form: Form, route: Route) -> Route:
    """A dear factorisation serves for more solves, in later steps or in its own."""
    is_dense = route.factorisation == "dense"
    stored = form.size**2 if is_dense else route.plan.stored if route.plan else form.size
    solves = route.seconds / (_cg_step(form) + costs.current().entry * stored)
    steps, can_keep = int(_REUSE_SHARE * solves), is_dense or (route.plan and not route.rows)
    if can_keep and steps >= _FEWEST_IF_REUSED + 2 * route.rank and stored <= _LARGEST_KEPT:
        return dataclasses.replace(route, reuse=steps)
    count = min(int(solves / _SOLVES_FOR_CORRECTOR), _MAX_CORRECTORS)
    return dataclasses.replace(route, correctors=0 if route.plan else count)


@hardware.cached
def choose(form: Form, sharded: bool = False, batched: bool = False) -> Route:
    """A factorisation would gather a `sharded` x, so that has none."""
    if sharded:
        return Route(None)
    best = next(_dense(form, batched), Route(None))
    best = min([best, *_by_blocks(form, best.seconds)], key=lambda r: r.seconds)
    if form.size <= SMALL:  # Cholesky is blind to how the columns are scaled, and always pays.
        exact = [s for s in ([] if form.work.matrices else form.structures) if not s.rank]
        narrow = [s for s in exact if not s.rows and 2 * s.bandwidth + 1 < form.size]
        bands = (route for s in narrow for route in _structured(form, s, 0))
        return next(bands, best) if hardware.current().is_cpu else best
    best = min([best, *_along_chain(form)], key=lambda r: r.seconds)
    for structure in reversed(form.structures):
        best = min([best, *_structured(form, structure, best.seconds)], key=lambda r: r.seconds)
    if best.factorisation == "chain":  # Its products are sweeps too, and nearly as dear.
        return best
    price = best.seconds / _cg_step(form)
    if price > _DEAREST:
        return Route(None)
    is_band = best.factorisation == "banded" and not best.rows
    best = dataclasses.replace(best, price=0 if is_band else int(price))
    return _with_reuse(form, best) if form.looks_convex and not batched else best
