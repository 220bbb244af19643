"""Checks that f means the same on a table's array as on the table.

It need not: pandas takes means by column, aligns labels and skips NaN. So f is run both ways at a
few concrete points.
"""

from __future__ import annotations

import contextlib
import functools
import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxns.entry.inputs.digits import fits
from jaxns.entry.inputs.layout import Layout

# Of the points from the start, beside its size.
_DISTANCES = 0.01, 1, 4, 16, 100, 1e4
# At the first so many, the tables' values are also scrambled.
_SCRAMBLED = 2
# The two values may differ by this power of the rounding unit.
_ROUNDING = 0.6
# What JAX reads of an array, which must stay the array's.
_OWN = {"dtype", "shape", "ndim", "size", "flags", "view", "table"}
_BINARY = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"
_OTHERS = "neg", "abs", "getitem", "lt", "le", "gt", "ge"


def is_table(value: Any) -> bool:
    return hasattr(type(value), "to_numpy")


def as_array(table: Any, integers: bool = False) -> np.ndarray:
    """Of floats or complex numbers. With `integers`, those and Booleans stay as they are."""
    array = np.asarray(table.to_numpy())
    if integers and array.dtype.kind in "iub":
        return array.astype(array.dtype if fits(array) else float)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


class _Labelled(np.ndarray):
    """A table that `jax.numpy` takes for an array. It is one only where the table would raise."""

    table: Any = None

    def __getattribute__(self, name: str) -> Any:
        own = super().__getattribute__
        if name.startswith("_") or name in _OWN or not hasattr(table := own("table"), name):
            return own(name)
        if callable(found := getattr(table, name)):
            return functools.partial(_apply, lambda a, *b, **c: getattr(a, name)(*b, **c), self)
        return _labelled(found)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        return _apply(getattr(ufunc, method), *operands, **options)


def _labelled(value: Any) -> Any:
    if not is_table(value):
        return value
    array = np.asarray(value.to_numpy()).view(_Labelled)
    array.table = value
    return array


def _apply(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    def table(a: Any) -> Any:
        if isinstance(a, _Labelled) and a.table is not None:
            return a.table
        return np.asarray(a) if isinstance(a, _Labelled | jax.Array) else a

    try:
        return _labelled(function(*map(table, operands), **options))
    except Exception:
        return function(
            *(np.asarray(a) if isinstance(a, _Labelled) else a for a in operands), **options
        )


for _name in (*_BINARY, *_OTHERS):
    _function = getattr(operator, _name)
    setattr(_Labelled, f"__{_name}__", lambda *a, f=_function: _apply(f, *a))
    if _name in _BINARY:
        setattr(_Labelled, f"__r{_name}__", lambda a, b, f=_function: _apply(f, b, a))


def _value(call: Callable[[], Any]) -> float:
    """With made-up numbers for whatever is being traced."""

    def concrete(a: Any) -> Any:
        if not isinstance(a, jax.core.Tracer):
            return a
        return np.random.default_rng(0).uniform(0.5, 1.5, a.shape).astype(a.dtype)

    def eagerly() -> Any:
        with jax.ensure_compile_time_eval(), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return jnp.asarray(call(), float).reshape(())

    traced = jax.make_jaxpr(eagerly)()
    with jax.core.eval_context():
        return float(jax.core.eval_jaxpr(traced.jaxpr, list(map(concrete, traced.consts)))[0])


def _readings(x: Any, tables: Sequence[Any]) -> Iterator[tuple[Any, Sequence[Any]]]:
    """Ways to run f on the tables, from the most faithful."""
    yield x, tables
    yield x, list(map(_labelled, tables))
    with jax.core.eval_context():
        on_device = jax.tree.map(jnp.asarray, x)
    yield on_device, list(map(_labelled, tables))


def points(layout: Layout, x0: Any, box: Any) -> Iterator[Any]:
    """NumPy arrays within the bounds, at several distances from the start."""

    def known(leaves: Any, i: int, otherwise: float) -> Any:
        hidden = leaves is None or isinstance(leaves[i], jax.core.Tracer)
        return otherwise if hidden else np.asarray(leaves[i], float)

    def leaf(distance: float, i: int, shape: tuple[int, ...]) -> np.ndarray:
        lower, upper = known(box and box[0], i, -np.inf), known(box and box[1], i, np.inf)
        x = np.clip(known(x0, i, 0.0), lower, upper)
        # Near the start, positive steps are the likelier to keep f finite.
        shares = rng.uniform(0.5 if distance <= 1 else -1, 1, shape)
        room = np.where(shares > 0, upper - x, x - lower)
        return np.asarray(x + shares * np.minimum(distance * (1 + abs(x)), room))

    rng = np.random.default_rng(0)
    for distance in _DISTANCES:
        yield layout.tree.unflatten([leaf(distance, *part) for part in enumerate(layout.shapes)])


@jax.default_matmul_precision("highest")
def check(f: Callable[..., Any], given: Any, converted: Any, points: Iterable[Any]) -> None:
    """`f(x, *converted)` must have the values that it has with the `given` tables."""
    (leaves, tree), arrays = jax.tree.flatten(given), jax.tree.leaves(converted)
    places = [i for i, a in enumerate(leaves) if is_table(a) and arrays[i] is not a]
    if not (tables := [leaves[i] for i in places]):
        return

    def value(x: Any, data: Sequence[Any]) -> float:
        new = dict(zip(places, data, strict=True))
        return _value(
            lambda: f(x, *jax.tree.unflatten(tree, (new.get(*a) for a in enumerate(arrays))))
        )

    def differs(point: Any, tables: Sequence[Any], ours: Sequence[Any]) -> str | None:
        for x, theirs in _readings(point, tables):
            with contextlib.suppress(Exception):
                meant, found = value(x, theirs), value(x, ours)
                eps = float(jnp.finfo(jnp.result_type(float)).eps)
                same = np.isclose(found, meant, eps**_ROUNDING, 0, equal_nan=True)
                return "" if same else f"gives {meant:.6g} on it at one point, but {found:.6g}"
        return None

    ours = [arrays[i] for i in places]
    for number, point in enumerate(points):
        if (why := differs(point, tables, ours)) != "":
            raise _refusal(tables, why or "cannot be run on it, to see whether it gives the same")
        if number < _SCRAMBLED and differs(point, *_scrambled(tables, ours, number)):
            raise _refusal(tables, "would give other values, with other data in it, than")


def _scrambled(tables: Sequence[Any], arrays: Sequence[Any], seed: int) -> tuple[Any, Any]:
    """With the same labels, and values whose signs no longer hide what is matched with what."""
    rng, pairs = np.random.default_rng(seed), []
    for table, array in zip(tables, arrays, strict=True):
        factors, pair = rng.uniform(-1, 1, array.shape), (table, array)
        with contextlib.suppress(TypeError, ValueError):
            if array.dtype.kind in "fc":
                pair = (new := table * factors), np.asarray(new, array.dtype)
        pairs.append(pair)
    return [table for table, _ in pairs], [array for _, array in pairs]


def _refusal(tables: Sequence[Any], why: str) -> TypeError:
    return TypeError(
        f"JAX cannot trace the {type(tables[0]).__name__} in `args`, and `f` {why} on its array. "
        "A table takes sums and means by column, aligns labels and skips NaN. Call `.to_numpy()` "
        "on whatever meets x, as in `r.mean().to_numpy() @ x`."
    )
