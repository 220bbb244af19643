"""The ten problems beside the best general solver, SciPy's L-BFGS-B and optax.lbfgs."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxns
from benchmarks._measure import error, gradient_seconds, mean, row, table, timed_solve
from benchmarks.conic import fastest_form
from jaxns.problems import Problem

# Errors below this are rounding, and count as equal.
_ROUNDING = 1e-14
# optax's iterations run in compiled blocks of this many, between looks at the clock.
_BLOCK = 20


class Run(NamedTuple):
    error: float
    seconds: float  # Until the solver first had its final value.
    compile_seconds: float


def _cb3(a: Any, b: Any, a2: Any, b2: Any) -> list[Any]:
    return [cp.square(a2) + b2, 8 - 4 * a - 4 * b + a2 + b2, 2 * cp.exp(b - a)]


# The chained convex problems, in x's overlapping halves a and b and their squares.
CHAINED: dict[str, Callable[[Any, Any, Any, Any], Any]] = {
    "chained_lq": lambda a, b, a2, b2: cp.sum(-a - b + cp.pos(a2 + b2 - 1)),
    "chained_cb3_1": lambda a, b, a2, b2: cp.sum(cp.maximum(*_cb3(a, b, a2, b2))),
    "chained_cb3_2": lambda a, b, a2, b2: cp.maximum(*map(cp.sum, _cb3(a, b, a2, b2))),
    "chained_mifflin2": lambda a, b, a2, b2: cp.sum(
        -a + (a2 + b2 - 1) / 4 + 3.5 * cp.pos(a2 + b2 - 1)
    ),
}


def general_solver(problem: Problem, limit: float) -> Run:
    """At its best, with one cone for each square or with two. MAXQ is an LP, so HiGHS may win."""
    x, squares = cp.Variable(problem.x0.size), cp.Variable(problem.x0.size)

    def chained(squares: Any, *limits: Any) -> cp.Problem:
        objective = CHAINED[problem.name](x[:-1], x[1:], squares[:-1], squares[1:])
        return cp.Problem(cp.Minimize(objective), list(limits))

    forms: dict[str, Callable[[], cp.Problem]] = {
        "shared squares": lambda: chained(squares, cp.square(x) <= squares),
        "plain": lambda: chained(cp.square(x)),
    }
    if problem.name == "maxq":  # It has the same minimiser, and the same minimum of 0.
        forms = {"norm_inf": lambda: cp.Problem(cp.Minimize(cp.norm_inf(x)))}
    peer = fastest_form(forms, limit=limit)
    return Run(error(peer.value, problem.f_star), peer.seconds, math.nan)


def nested_cb3(x: jax.Array) -> jax.Array:
    a, b = x[:-1], x[1:]
    inner = jnp.maximum(a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2)
    return jnp.maximum(inner, 2 * jnp.exp(b - a)).sum()


def lbfgsb(problem: Problem, limit: float) -> Run:
    started = time.perf_counter()
    both = jax.jit(jax.value_and_grad(problem.f)).lower(problem.x0).compile()
    compiled = time.perf_counter()
    best = (math.inf, 0.0)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = both(x)
        best = min(best, (float(value), time.perf_counter() - compiled))
        return float(value), np.asarray(gradient)

    def watch_clock(_: np.ndarray) -> None:
        if time.perf_counter() - compiled > limit:
            raise StopIteration

    scipy.optimize.minimize(
        evaluate, np.asarray(problem.x0), jac=True, method="L-BFGS-B", callback=watch_clock
    )
    return Run(error(best[0], problem.f_star), best[1], compiled - started)


def optax_lbfgs(problem: Problem, limit: float) -> Run:
    """Runs until the limit, or until five blocks in a row bring no new best value."""
    optimiser, both = optax.lbfgs(), optax.value_and_grad_from_state(problem.f)

    def step(carry: Any, _: None) -> Any:
        x, state = carry
        value, gradient = both(x, state=state)
        move, state = optimiser.update(
            gradient, state, x, value=value, grad=gradient, value_fn=problem.f
        )
        return (x + move, state), value

    carry = jax.tree.map(
        lambda a: jax.numpy.asarray(a, a.dtype), (problem.x0, optimiser.init(problem.x0))
    )
    started = time.perf_counter()
    block = jax.jit(lambda carry: jax.lax.scan(step, carry, length=_BLOCK)).lower(carry).compile()
    compiled, best, idle = time.perf_counter(), (math.inf, 0.0), 0
    while idle < 5 and time.perf_counter() - compiled < limit:
        carry, values = block(carry)
        value = float(np.fmin.reduce(np.asarray(values)))
        idle = 0 if value < best[0] else idle + 1
        best = min(best, (value, time.perf_counter() - compiled))
    return Run(error(best[0], problem.f_star), best[1], compiled - started)


def seconds_to_reach(problem: Problem, target: float) -> float:
    """The time of the shortest solve that is as accurate: cut short, or with a smaller `tol`."""
    cut_short: list[dict[str, Any]] = [{"max_steps": steps} for steps in (0, 1, 2, 3, 4, 6)]
    for options in cut_short + [{}, {"tol": 1e-11}, {"tol": 1e-14}]:
        result = jaxns.solve(problem.f, problem.x0, jit=True, **options)
        if error(result.fun, problem.f_star) <= max(target, _ROUNDING):
            return timed_solve(problem.f, problem.x0, **options).seconds
    return math.inf


def compare(problem: Problem, limit: float) -> float | None:
    """Prints a row for each solver. Returns how many times faster jaxns is than the general one."""
    result, *times = timed_solve(problem.f, problem.x0)
    ours = Run(error(result.fun, problem.f_star), *times)
    gradients = ours.seconds / gradient_seconds(problem.f, problem.x0)
    row(
        problem.name,
        "jaxns",
        *ours,
        f"{jaxns.Status(int(result.status)).name}; {gradients:.0f} gradients",
    )
    if problem.name == "chained_cb3_1":
        result, *times = timed_solve(nested_cb3, problem.x0)
        status = jaxns.Status(int(result.status)).name
        row("", "jaxns, nested `maximum`", error(result.fun, problem.f_star), *times, status)
    for name, peer in (("L-BFGS-B", lbfgsb), ("optax.lbfgs", optax_lbfgs)):
        run = peer(problem, limit)
        share = seconds_to_reach(problem, run.error) / run.seconds
        row("", name, *run, f"jaxns reaches its error in {share:.2g} of its time")
    if problem.name not in ("maxq", *CHAINED):
        return None
    run = general_solver(problem, 60.0)
    row("", "general solver", *run, f"jaxns is {run.seconds / ours.seconds:.1f} times as fast")
    return run.seconds / ours.seconds


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.peers", description=__doc__)
    parser.add_argument("problems", nargs="*", default=jaxns.problems.names("large"))
    parser.add_argument("--n", type=int, default=10_000)
    parser.add_argument("--limit", type=float, default=10.0, help="seconds for each L-BFGS run")
    options = parser.parse_args()
    table(f"n = {options.n}", "problem", "solver", "error", "solve s", "compile s", "")
    gains = [
        compare(jaxns.problems.get(name, options.n), options.limit) for name in options.problems
    ]
    if any(gains):
        print(f"\nGeometric mean: {mean(filter(None, gains)):.1f} times as fast as that solver.")


if __name__ == "__main__":
    main()
