"""Models of real size: beside other solvers, in float32, at ten times the size; a large image."""

from __future__ import annotations

import argparse
import math
import time
import warnings
from typing import Any, NamedTuple

import jax

import jaxns
from benchmarks._measure import apart, error, fastest, mean, megabytes, one_core, row, table
from benchmarks.conic import Peer, fastest_form
from benchmarks.large_models import LARGE, Large

SERIES_AND_FITS = (
    "trend_filter",
    "trend_and_season",
    "robust_smoother",
    "tall_quantile",
    "group_effects",
)
# On all cores, no peer is waited for beyond this many times the best time on one.
_SLOWER = 4


class Run(NamedTuple):
    status: str
    fun: float
    first: float  # Seconds for the first call, with planning and compilation.
    later: float


def run(model: Large) -> Run:
    """Whole calls of `jaxns.solve` with `jit=True`, the data being on the device."""
    x0, args = jax.device_put((model.x0, model.args))
    started = time.perf_counter()
    jax.block_until_ready(jaxns.solve(model.f, x0, args=args, jit=True))
    first = time.perf_counter() - started
    result, later = fastest(lambda: jaxns.solve(model.f, x0, args=args, jit=True), budget=2.0)
    jax.clear_caches()
    return Run(jaxns.Status(int(result.status)).name, float(result.fun), first, later)


def _race(name: str, limit: float = 60.0) -> tuple[Run, Peer]:
    warnings.filterwarnings("ignore", module="cvxpy|benchmarks.conic")
    model = LARGE[name]()
    return run(model), fastest_form(model.forms, model.solver, limit)


def kinds(names: list[str]) -> None:
    """On one core, and then on all. Each race has its own process, so that thread pools fit."""
    one = "compiling call s", "later s", "peer s", "its form", "times as fast"
    every = "on all cores: s", "peer s", "times as fast"
    table("Against the best general solver", "model", "status", "error", *one, *every)
    gains, on_all = [], []
    for name in names:
        with one_core():
            ours, peer = apart(_race, name)
        ours_on_all, peer_on_all = apart(_race, name, _SLOWER * peer.seconds)
        gains.append(peer.seconds / ours.later)
        on_all.append(peer_on_all.seconds / ours_on_all.later)
        missed = f"{error(ours.fun, peer.value):.0e}"
        alone = ours.first, ours.later, peer.seconds, peer.form, gains[-1]
        row(name, ours.status, missed, *alone, ours_on_all.later, peer_on_all.seconds, on_all[-1])
    for cores, found in (("one core", gains), ("all cores", on_all)):
        print(f"\nOn {cores}: {mean(found):.1f} times as fast; at the least {min(found):.2g}.")


def specialists(names: list[str]) -> None:
    table("Against specialists", "model", "specialist", "its error", "its s", "jaxns s", "ratio")
    for name in names:
        if (model := LARGE[name]()).specialists:
            ours = run(model)
        for specialist, solve in model.specialists.items():
            x, seconds = fastest(solve, budget=2.0)
            missed = f"{error(model.f(x, *model.args), ours.fun):.0e}"
            row(name, specialist, missed, seconds, ours.later, ours.later / seconds)


def _in_float32(name: str) -> None:
    model = LARGE[name]()
    exact = jaxns.solve(model.f, model.x0, args=model.args)
    rounded = jax.tree.map(lambda a: a.astype("float32").astype(float), exact.x)
    lost = error(model.f(rounded, *model.args), float(exact.fun))
    with jax.enable_x64(False):
        model = LARGE[name]()  # Again, so that its sparse matrices are float32 too.
        found = jaxns.solve(model.f, model.x0, args=model.args)
    status, missed = jaxns.Status(int(found.status)).name, error(found.fun, float(exact.fun))
    row(name, status, f"{missed:.0e}", f"{lost:.0e}", int(found.nfev) / int(exact.nfev))


def float32(names: list[str]) -> None:
    columns = "status", "error", "error of the minimiser, rounded", "passes over float64's"
    table("In float32", "model", *columns)
    for name in names:
        _in_float32(name)


def growth(names: list[str]) -> None:
    table("Ten times the size", "model", "status", "compiling call s", "later s", "times the time")
    for name in filter(SERIES_AND_FITS.__contains__, names):
        small, large = run(LARGE[name]()), run(LARGE[name](10))
        row(name, large.status, large.first, large.later, large.later / small.later)


def _image(name: str) -> tuple[Any, ...]:
    ours = run(LARGE[name]((512 / 192) ** 2))
    return name, ours.status, ours.first, ours.later, math.ceil(megabytes())


def image(names: list[str]) -> None:
    table("A 512 × 512 image", "model", "status", "compiling call s", "later s", "peak MB")
    for name in filter(("anisotropic_tv", "isotropic_tv").__contains__, names):
        row(*apart(_image, name))


def main() -> None:
    parts = {part.__name__: part for part in (kinds, specialists, float32, growth, image)}
    parser = argparse.ArgumentParser("python -m benchmarks.large", description=__doc__)
    parser.add_argument("models", nargs="*", default=list(LARGE), help=", ".join(LARGE))
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=parts)
    options = parser.parse_args()
    if unknown := set(options.models) - set(LARGE):
        parser.error(f"no such model: {', '.join(sorted(unknown))}")
    for part in options.parts:
        if part == "kinds":
            kinds(options.models)
        else:
            with one_core():
                apart(parts[part], options.models)


if __name__ == "__main__":
    main()
