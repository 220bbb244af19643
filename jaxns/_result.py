"""What `solve` and `prox` return."""

from __future__ import annotations

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxns._history import History
from jaxns._status import Cause, Status

# A message lists this many of the rows of one constraint.
_NAMED = 8
_MESSAGES = {
    Status.CONVERGED: "Converged: the certificate meets the tolerance.",
    Status.MAX_STEPS: (
        "Reached `max_steps` before the tolerance was met; `x` is the best point found. "
        "Raise `max_steps`, leave `lam` automatic, or solve again from `x`."
    ),
    Status.STALLED: (
        "Stalled: neither f nor its certificate can be improved; `x` is the best point found. "
        "Raise `tol`, use float64, or centre data that are large beside their spread."
    ),
    Status.NONFINITE: (
        "NaN or infinity in `x0` or `f(x0)`, or a traced `bounds`, `lam` or `tol` is invalid. "
        "Check the data, and start where f is finite."
    ),
    Status.UNBOUNDED: (
        "f appears to be unbounded below, or to have no minimum: it kept falling as x grew. "
        "Check its signs, or add `bounds` or `constraints`."
    ),
    Status.INFEASIBLE: (
        "Infeasible: no point was found that satisfies {names}, given any `bounds`, and no nearby "
        "point comes closer than `x`. If they are convex, none exists. Relax one of these: {rows}."
    ),
    Status.TIME_LIMIT: (
        "Reached `time_limit` before the tolerance was met; `x` is the best point found. "
        "Raise `time_limit` or `tol`, or solve again from `x` with this result as `warm_start`."
    ),
}
_FELL_BACK = (
    " The solve fell back to the bundle method, which is slow beyond about 50 variables. "
    "`jaxns.explain` names the operations to blame, and how to write them instead."
)
_VALLEY = (
    "Stalled because rounding hides a direction in which f may fall: the effects of these "
    "variables all but cancel: {names}. `x` is the best point found. Centre any column of data "
    "that is large beside its spread, as dates are, or use float64."
)
_CAUSES = {
    Cause.NAN_GRADIENT: (
        "The gradient of f is NaN where f is finite; `x` is the best point found. A NaN that "
        "`nansum` or `where` drops still reaches the gradient. Replace missing values in the data "
        "before they meet x, as with `jnp.nan_to_num`, and mask those terms."
    ),
    Cause.WRONG_MODEL: (
        "The solver's model of f disagrees with f, so nothing is certified; `fun` is f at `x`. "
        "Rounding can do that to the root of an ill-conditioned form: use float64. Otherwise, if "
        "f has no jump there, this is a fault in jaxns. Spell the kinks another way, or pass f "
        "and its gradient through `jaxns.oracle`."
    ),
    Cause.WRONG_DERIVATIVE: (
        "f falls next to `x` although its derivative says that it cannot, so nothing is "
        "certified. Check any custom rule or oracle, and give a search inside f a `jax.custom_jvp`."
    ),
    Cause.NAN_CONSTRAINT: (
        "NaN or infinity in {names} at `x0`, or traced limits that are crossed. Check the data, "
        "and start where each `fun` is finite. The start need not be feasible."
    ),
    Cause.ROUNDING: (
        "Stalled because this precision cannot hold the answer to `tol`: changing the last digit "
        "of x changes f by more than that. `x` is the best point found, and `bound` says how good "
        "it is. Use float64, raise `tol`, or centre data that are large beside their spread."
    ),
    Cause.VIOLATED: (
        "Stalled at a point that is not feasible, without a proof that none is; see `violation`. "
        "Try another start, use float64, or leave some room between limits that only just meet."
    ),
}


def label(path: tuple[Any, ...]) -> str:
    """How messages name the constraint at this path."""
    return f"`constraints{jax.tree_util.keystr(path)}`"


def _entries(chosen: np.ndarray) -> str:
    """Such as " at 0, 3 and 7". A scalar has no entries to name."""
    if not chosen.ndim:
        return ""
    places = [
        str(place[0] if chosen.ndim == 1 else tuple(place))
        for place in np.argwhere(chosen).tolist()
    ]
    if len(places) > _NAMED + 1:
        places[_NAMED:] = [f"{len(places) - _NAMED} more"]
    return " at " + " and ".join(filter(None, [", ".join(places[:-1]), places[-1]]))


def _named(text: str, rows: Any, bounds: Any, index: tuple[int, ...]) -> str:
    """With the rows and bounds whose multipliers are not zero, in this problem of a batch."""
    if "{names}" not in text:
        return text
    parts = [(label(path), m[index] != 0) for path, m in jax.tree.leaves_with_path(rows)]
    names = " and ".join(name for name, on in parts if on.any())
    for path, m in jax.tree.leaves_with_path(bounds):
        for side, on in ("lower", m[index] < 0), ("upper", m[index] > 0):
            parts.append((f"the {side} bound on `x{jax.tree_util.keystr(path)}`", on))
    listed = "; ".join(name + _entries(on) for name, on in parts if on.any())
    return text.format(names=names, rows=listed)


def _valley(hidden: Any, index: tuple[int, ...]) -> str:
    """The message for this problem of a batch, if it stalled in a hidden valley."""
    parts = [
        (jax.tree_util.keystr(path), on[index]) for path, on in jax.tree.leaves_with_path(hidden)
    ]
    names = "; ".join(f"`x{path}`{_entries(on)}" for path, on in parts if on.any())
    return names and _VALLEY.format(names=names)


def _text(status: Status, cause: Cause) -> str:
    return _CAUSES.get(cause) or _MESSAGES[status] + _FELL_BACK * (cause == Cause.FELL_BACK)


class Certificate(NamedTuple):
    """For convex f and every y within the bounds: f(y) ≥ fun − gap + ⟨subgradient, y − x⟩.

    >>> certificate = jaxns.solve(lambda x: jnp.abs(x - 2).sum(), [0.0]).certificate
    >>> bool(certificate.gap < 1e-4)
    True
    """

    gap: Array
    subgradient: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `solve`: a pytree of arrays, so that `vmap` returns one batched result.

    Attributes:
      x: The best point found, in the structure of `x0`.
      fun: f at `x`, never above f(x0) if that start was feasible.
      status: A `Status`, as an integer array.
      nit: Outer steps.
      nfev: Passes through f: values, gradients and Hessian products.
      certificate: The proof of how good `x` is.
      bound: gap + ‖units·subgradient‖(1 + ‖x/units‖), which `success` holds to the tolerance.
      history: A `History`, if it was asked for.
      aux: What f returned beside its value at `x`.
      units: The scale that the solve found for each entry of `x`; 1 if they need none.
      cause: A code, 0 for none, from which `message` tells some failures apart.
      multipliers: In the structure of `constraints`, with 0 ∈ ∂f + Σ multiplier·∂fun. If the
        problem is infeasible, they weigh the limits that conflict.
      violation: The most by which any limit is exceeded at `x`.
      warm: What `warm_start` reuses. Its contents are private.
      violations: In the structure of `constraints`, by how much each row misses its limits.
      bounds_multipliers: Shaped like `x`, positive where the upper bound binds and negative where
        the lower does, so that 0 ∈ ∂f + Σ multiplier·∂fun + bounds_multipliers.
      hidden: Shaped like `x`. After a stall, 1 for the entries that move along a valley which
        rounding hides; otherwise 0.

    >>> result = jaxns.solve(lambda x: jnp.abs(x - 2).sum() + 1, [0.0])
    >>> print(result.success, result.fun.round(3), result.message)
    True 1.0 Converged: the certificate meets the tolerance.
    """

    x: Any
    fun: Array
    status: Array
    nit: Array
    nfev: Array
    certificate: Certificate
    bound: Array
    history: History | None = None
    aux: Any = None
    units: Any = None
    cause: Any = None
    multipliers: Any = None
    violation: Any = 0.0
    warm: Any = None
    violations: Any = None
    bounds_multipliers: Any = None
    hidden: Any = None

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    def _tally(self) -> dict[Status, int]:
        return {
            Status(s): n
            for s, n in zip(*np.unique(np.asarray(self.status), return_counts=True), strict=True)
        }

    @property
    def message(self) -> str:
        """What happened and what to try. Read it outside `jit`."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "`message` can only be read outside jit. Inside, use `status` or `success`."
            )
        status = np.asarray(self.status)
        cause = np.broadcast_to(0 if self.cause is None else self.cause, status.shape)
        order = sorted(np.ndindex(status.shape), key=lambda i: (status[i], cause[i]))
        texts = (_text(status.item(i), cause.item(i)) for i in order)
        fields = self.multipliers, self.bounds_multipliers, self.hidden
        rows, bounds, hidden = jax.tree.map(np.asarray, fields)
        counts = collections.Counter(
            _valley(hidden, i) or _named(text, rows, bounds, i)
            for i, text in zip(order, texts, strict=True)
        )
        if not status.ndim:
            return next(iter(counts))
        return "\n".join(f"{n} of {status.size}: {text}" for text, n in counts.items())

    def __repr__(self) -> str:
        if isinstance(self.fun, jax.core.Tracer) or not isinstance(
            self.fun, Array | np.ndarray | np.generic
        ):
            return f"Result(fun={self.fun}, status={self.status})"
        if np.ndim(self.status):
            tally = ", ".join(f"{status.name}={count}" for status, count in self._tally().items())
            return f"Result(batch of {self.status.shape}: {tally})"
        leaves = jax.tree.leaves(self.x)
        size = sum(leaf.size for leaf in leaves)
        small = size <= 6 and leaves[0] is self.x
        x = (
            np.array2string(np.asarray(self.x), precision=6, suppress_small=True)
            if small
            else f"<{size} values>"
        )
        status = Status(int(self.status)).name
        violation = "" if self.multipliers is None else f"violation={self.violation:.1e}, "
        return (
            f"Result(status={status}, fun={self.fun:.10g}, bound={self.bound:.1e}, {violation}"
            f"nit={self.nit}, nfev={self.nfev}, x={x})"
        )


class Prox(NamedTuple):
    """The inexact prox: the point p^α, F^α, g^α = (x − p^α)/λ, and a gap ε ≥ F^α − F.

    >>> print(jaxns.prox(jnp.abs, 3.0).point.round(3))
    2.0
    """

    point: Any
    value: Array
    grad: Any
    gap: Array
