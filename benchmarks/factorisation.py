"""The rate of the sparse factorisation, beside a dense one of as many operations and QDLDL's."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy import sparse

from benchmarks._measure import chosen, fastest, row, table, timed
from benchmarks.large_models import LARGE
from jaxns.inner import choose_route
from jaxns.kinks import analyse

MODELS = (
    "anisotropic_tv",
    "isotropic_tv",
    "graph_tv",
    "robust_smoother",
    "trend_and_season",
    "ranking",
)
# As in a solve, several factorisations share the memory that one program takes.
_REPEATS = 8


def _rates(name: str) -> None:
    model = LARGE[name]()
    x, unravel = ravel_pytree(model.x0)
    plan = choose_route(analyse(lambda x: model.f(unravel(x), *model.args), x)[0]).plan
    assert plan is not None
    (rows, columns), n, flops = plan.entries, x.size, plan.schedule.flops
    values = np.r_[np.bincount(np.r_[rows, columns]), -np.ones(len(rows) - n)]

    def repeated(values: Array) -> Array:
        return lax.map(
            lambda a: plan.matrix(values).factor(jnp.full(n, a))[1],
            jnp.arange(_REPEATS, dtype=float),
        )

    ours = timed(repeated, values)
    assert ours.result.all()
    size = round((3 * flops) ** (1 / 3))
    whole = timed(lambda a: lax.linalg.cholesky(a, symmetrize_input=False), np.eye(size) + 1)
    upper = sparse.csc_matrix((values, (np.minimum(rows, columns), np.maximum(rows, columns))))
    solver = qdldl.Solver(upper, upper=True)
    theirs, seconds = fastest(lambda: solver.update(upper, upper=True))[1], ours.seconds / _REPEATS
    row(name, 1e3 * seconds, flops / seconds / 1e9, flops / whole.seconds / 1e9, theirs / seconds)
    jax.clear_caches()


def main() -> None:
    names = chosen("factorisation", __doc__, MODELS)
    columns = "ms", "GFlop/s", "dense GFlop/s", "times as fast as QDLDL"
    table("One sparse factorisation", "pattern", *columns)
    for name in names:
        _rates(name)


if __name__ == "__main__":
    main()
