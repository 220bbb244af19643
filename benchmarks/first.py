"""First calls, each in a process of its own; loops of calls; and what a long process keeps."""

from __future__ import annotations

import functools
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxns
from benchmarks._measure import apart, fastest, fit_data, mean, megabytes, row, run_parts, table

Call = Callable[[], Any]
# Each small first call is the least of this many, taken in turns.
_TURNS = 3


def _fit(a: Any, b: Any, jit: Any) -> jaxns.Result:
    return jaxns.solve(lambda x: jnp.abs(a @ x - b).sum(), np.zeros(a.shape[1]), jit=jit)


def _lbfgs(a: jax.Array, b: jax.Array) -> jax.Array:
    def f(x: jax.Array) -> jax.Array:
        return jnp.abs(a @ x - b).sum()

    def step(carry: Any) -> Any:
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(f)(x, state=state)
        move, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=f)
        return x + move, state

    def running(carry: Any) -> jax.Array:
        count, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 200) & (optax.tree.norm(gradient) > 1e-8))

    solver, x0 = optax.lbfgs(), jnp.zeros(a.shape[1])
    return jax.lax.while_loop(running, step, (x0, solver.init(x0)))[0]


def _linear_program(rows: int, jit: Any) -> jaxns.Result:
    rng = np.random.default_rng(0)
    g, c = rng.normal(size=(rows, 10)), rng.normal(size=10)
    limits = jaxns.Constraint(lambda x: g @ x, upper=1)
    return jaxns.solve(lambda x: c @ x, np.zeros(10), bounds=(-5, 5), constraints=limits, jit=jit)


def _gradient(a: np.ndarray, b: np.ndarray, jit: Any) -> jaxns.Result:
    return jax.grad(lambda b: ((found := _fit(a, b, jit)).x.sum(), found), has_aux=True)(b)[1]


def _call(name: str, jit: Any, scale: float = 1) -> Call:
    """The models are imported only where they are needed, since CVXPY takes memory."""
    (a, b), many = fit_data(120, 8), fit_data(64, 120, 8)
    small: dict[str, Call] = {
        "optax.lbfgs": lambda: jax.jit(_lbfgs)(a, b),
        "fit": lambda: _fit(a, b, jit),
        "LP": lambda: _linear_program(60, jit),
        "grad of the fit": lambda: _gradient(a, b, jit),
        "vmap over 64 fits": lambda: jax.vmap(functools.partial(_fit, jit=jit))(*many),
    }
    if name in small:
        return small[name]
    if name in jaxns.problems.names():
        problem = jaxns.problems.get(name, round(scale))
        return lambda: jaxns.solve(problem.f, problem.x0, jit=jit)
    from benchmarks import constrained
    from benchmarks.large_models import LARGE

    if name not in LARGE:
        return functools.partial(constrained.solve, constrained.CONSTRAINED[name](scale), jit)
    model = LARGE[name](scale)
    return lambda: jaxns.solve(model.f, model.x0, args=model.args, jit=jit)


class First(NamedTuple):
    status: str
    seconds: float
    megabytes: int


def _first(name: str, jit: Any = "auto", scale: float = 1) -> First:
    call = _call(name, jit, scale)
    jax.devices()
    result, seconds = fastest(call, most=1)
    status = jaxns.Status(np.max(np.asarray(getattr(result, "status", 0)))).name
    return First(status, seconds, math.ceil(megabytes()))


def small() -> None:
    names = "optax.lbfgs", "fit", "LP", "grad of the fit", "vmap over 64 fits"
    turns = [{name: apart(_first, name) for name in names} for _ in range(_TURNS)]
    seconds = {name: min(turn[name].seconds for turn in turns) for name in names}
    table("First calls on small problems", "call", "s", "ratio")
    for name in names:
        assert turns[0][name].status == "CONVERGED"
        row(name, seconds[name], seconds[name] / seconds["optax.lbfgs"])


def models() -> None:
    from benchmarks.conic import whole_solve
    from benchmarks.constrained_models import CONSTRAINED
    from benchmarks.large_models import LARGE

    warnings.filterwarnings("ignore", module="cvxpy|benchmarks.conic")
    groups: dict[str, Any] = {"large": LARGE, "constrained": CONSTRAINED}
    for title, group in groups.items():
        columns = "status", "first call s", "CVXPY s", "its form", "times as soon"
        table(f"First calls on {title} models", "model", *columns)
        gains = []
        for name, build in group.items():
            ours, model = apart(_first, name), build()
            peer = whole_solve(model.forms, getattr(model, "solver", "CLARABEL"))
            gains.append(peer.seconds / ours.seconds)
            row(name, ours.status, ours.seconds, peer.seconds, peer.form, gains[-1])
        print(f"\nGeometric mean: {mean(gains):.2f} times as soon.")


def _loop(name: str, jit: Any, counts: tuple[int, ...]) -> list[float]:
    """The time by which each count of calls had been made."""
    call, times = _call(name, jit), []
    jax.devices()
    started = time.perf_counter()
    for _ in range(counts[-1]):
        jax.block_until_ready(call())
        times.append(time.perf_counter() - started)
    return [times[count - 1] for count in counts]


def loops() -> None:
    """The worst count for "auto" is the one at which it compiles: about 300 for the fit."""
    table("A Python loop", "call", "calls", '"auto" s', "True s", "False s", "over the better")
    cases = {"fit": (1, 10, 100, 400, 10_000), "minimax_filter": (1, 10, 100, 400)}
    for name, counts in cases.items():
        times = [apart(_loop, name, jit, counts) for jit in ("auto", True, False)]
        for count, auto, *others in zip(counts, *times, strict=True):
            row(name, count, auto, *others, auto / min(others))


def memory() -> None:
    table("Peak memory", "model", '"auto" s', "MB", "True s", "MB", "ratio of memory")
    image = (512 / 192) ** 2
    cases = ("anisotropic_tv", image), ("isotropic_tv", image), ("mxhilb", 10_000)
    for name, scale in (*cases, ("tall_quantile", 1), ("wide_lasso", 1)):
        auto, compiled = (apart(_first, name, jit, scale) for jit in ("auto", True))
        assert auto.status == compiled.status == "CONVERGED"
        row(name, *auto[1:], *compiled[1:], auto.megabytes / compiled.megabytes)


def kept() -> None:
    """Linear programs of 300 shapes, of which every fifth is compiled. It needs Linux."""
    table("A long-lived process", "models", "memory maps", "MB")
    for count in range(1, 301):
        assert _linear_program(50 + count, jit=count % 5 == 0 or "auto").success
        if count % 50 == 0:
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            row(count, maps, math.ceil(megabytes("VmRSS")))


if __name__ == "__main__":
    run_parts("first", __doc__, small, models, loops, memory, kept)
