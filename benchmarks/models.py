"""Convex models as users write them, each beside the same model in CVXPY.

The data ship with scikit-learn. `raw=True` leaves the columns in their own units, in which those of
the breast-cancer set differ by a factor of 1e5 and more.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets


class Model(NamedTuple):
    f: Callable[[Any], jax.Array]
    conic: Callable[[cp.Variable], Any]
    shape: int | tuple[int, ...]

    def problem(self) -> tuple[cp.Problem, cp.Variable]:
        x = cp.Variable(self.shape)
        return cp.Problem(cp.Minimize(self.conic(x))), x

    def reference(self) -> float:
        """f at Clarabel's answer: a value that is really attained."""
        problem, x = self.problem()
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return float(np.asarray(problem.objective.value))


MODELS: dict[str, Callable[[bool], Model]] = {}


def _model(build: Callable[[bool], Model]) -> Callable[[bool], Model]:
    MODELS[build.__name__] = build
    return build


def _scaled(a: np.ndarray, raw: bool) -> np.ndarray:
    return a if raw else (a - a.mean(0)) / a.std(0)


def _design(a: np.ndarray, raw: bool) -> np.ndarray:
    return np.c_[_scaled(a, raw), np.ones(len(a))]


def regression(raw: bool) -> tuple[np.ndarray, np.ndarray]:
    """A tumour's worst texture from its other measurements."""
    a = datasets.load_breast_cancer().data
    return _design(np.delete(a, 21, axis=1), raw), _scaled(a[:, 21], raw)


def diabetes(raw: bool) -> tuple[np.ndarray, np.ndarray]:
    a, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    return _design(a, raw), _scaled(b, raw)


def classes(raw: bool) -> np.ndarray:
    """Rows times their labels, so that a margin is a row times the weights."""
    a, labels = datasets.load_breast_cancer(return_X_y=True)
    return _design(a, raw) * (2 * labels[:, None] - 1)


def points(raw: bool) -> np.ndarray:
    return _scaled(datasets.load_wine().data, raw)


def image(raw: bool, size: int = 24) -> np.ndarray:
    grey = datasets.load_sample_image("china.jpg").mean(2)[120 : 120 + size, 150 : 150 + size]
    return grey if raw else grey / 255


def signal(raw: bool) -> np.ndarray:
    row = datasets.load_sample_image("china.jpg").mean(2)[200]
    return row if raw else row / 255


@_model
def least_absolute_deviations(raw: bool) -> Model:
    a, b = regression(raw)
    return Model(lambda x: jnp.abs(a @ x - b).sum(), lambda x: cp.norm1(a @ x - b), a.shape[1])


@_model
def quantile_regression(raw: bool) -> Model:
    a, b = diabetes(raw)

    def f(x: jax.Array) -> jax.Array:
        r = b - a @ x
        return jnp.mean(jnp.where(r > 0, 0.9 * r, -0.1 * r))

    return Model(f, lambda x: cp.mean(cp.maximum(0.9 * (b - a @ x), 0.1 * (a @ x - b))), a.shape[1])


@_model
def chebyshev_fit(raw: bool) -> Model:
    a, b = regression(raw)
    return Model(lambda x: jnp.abs(a @ x - b).max(), lambda x: cp.norm_inf(a @ x - b), a.shape[1])


@_model
def huber_lasso(raw: bool) -> Model:
    a, b = regression(raw)

    def f(x: jax.Array) -> jax.Array:
        r = a @ x - b
        return jnp.where(jnp.abs(r) < 1, r**2, 2 * jnp.abs(r) - 1).sum() + 5 * jnp.abs(x).sum()

    return Model(f, lambda x: cp.sum(cp.huber(a @ x - b)) + 5 * cp.norm1(x), a.shape[1])


@_model
def power_regression(raw: bool) -> Model:
    a, b = diabetes(raw)
    return Model(
        lambda x: jnp.mean(jnp.abs(a @ x - b) ** 1.5),
        lambda x: cp.mean(cp.abs(a @ x - b) ** 1.5),
        a.shape[1],
    )


@_model
def support_vector_regression(raw: bool) -> Model:
    a, b = regression(raw)
    return Model(
        lambda x: jnp.maximum(jnp.abs(a @ x - b) - 0.1, 0).sum() + x @ x / 2,
        lambda x: cp.sum(cp.pos(cp.abs(a @ x - b) - 0.1)) + cp.sum_squares(x) / 2,
        a.shape[1],
    )


@_model
def lasso(raw: bool) -> Model:
    a, b = regression(raw)
    return Model(
        lambda x: jnp.mean((a @ x - b) ** 2) + 0.01 * jnp.abs(x).sum(),
        lambda x: cp.sum_squares(a @ x - b) / len(b) + 0.01 * cp.norm1(x),
        a.shape[1],
    )


@_model
def square_root_lasso(raw: bool) -> Model:
    a, b = regression(raw)
    return Model(
        lambda x: jnp.linalg.norm(a @ x - b) + jnp.linalg.norm(x, 1),
        lambda x: cp.norm(a @ x - b) + cp.norm1(x),
        a.shape[1],
    )


@_model
def group_lasso(raw: bool) -> Model:
    a, b = regression(raw)
    return Model(
        lambda x: jnp.sum((a @ x - b) ** 2) + 30 * jnp.linalg.norm(x.reshape(10, 3), axis=1).sum(),
        lambda x: (
            cp.sum_squares(a @ x - b) + 30 * cp.sum(cp.norm(cp.reshape(x, (10, 3), "C"), axis=1))
        ),
        a.shape[1],
    )


@_model
def fused_lasso(raw: bool) -> Model:
    a, b = regression(raw)
    return Model(
        lambda x: (
            jnp.sum((a @ x - b) ** 2) + 5 * jnp.abs(x).sum() + 20 * jnp.abs(jnp.diff(x)).sum()
        ),
        lambda x: cp.sum_squares(a @ x - b) + 5 * cp.norm1(x) + 20 * cp.tv(x),
        a.shape[1],
    )


@_model
def sorted_l1_penalty(raw: bool) -> Model:
    a, b = diabetes(raw)
    weights = np.linspace(1, 30, a.shape[1])
    return Model(
        lambda x: jnp.sum((a @ x - b) ** 2) + weights @ jnp.sort(jnp.abs(x)),
        lambda x: cp.sum_squares(a @ x - b) + cp.dotsort(cp.abs(x), weights),
        a.shape[1],
    )


@_model
def multitask_lasso(raw: bool) -> Model:
    data = points(raw)
    a, b = data[:, 3:], data[:, :3]
    return Model(
        lambda x: jnp.sum((a @ x - b) ** 2) + 40 * jnp.abs(x).max(axis=1).sum(),
        lambda x: cp.sum_squares(a @ x - b) + 40 * cp.sum(cp.max(cp.abs(x), axis=1)),
        (10, 3),
    )


@_model
def reduced_rank_regression(raw: bool) -> Model:
    data = points(raw)
    a, b = data[:, 5:], data[:, :5]
    return Model(
        lambda x: jnp.sum((a @ x - b) ** 2) + 80 * jnp.linalg.norm(x, "nuc"),
        lambda x: cp.sum_squares(a @ x - b) + 80 * cp.normNuc(x),
        (8, 5),
    )


@_model
def support_vector_machine(raw: bool) -> Model:
    a = classes(raw)
    return Model(
        lambda x: jax.nn.relu(1 - a @ x).sum() + jnp.sum(x[:-1] ** 2) / 2,
        lambda x: cp.sum(cp.pos(1 - a @ x)) + cp.sum_squares(x[:-1]) / 2,
        a.shape[1],
    )


@_model
def sparse_svm(raw: bool) -> Model:
    a = classes(raw)
    return Model(
        lambda x: jnp.clip(1 - a @ x, 0).mean() + 1e-3 * jnp.abs(x).sum(),
        lambda x: cp.mean(cp.pos(1 - a @ x)) + 1e-3 * cp.norm1(x),
        a.shape[1],
    )


@_model
def squared_hinge(raw: bool) -> Model:
    a = classes(raw)
    return Model(
        lambda x: jnp.sum(jnp.maximum(0, 1 - a @ x) ** 2) + jnp.abs(x).sum(),
        lambda x: cp.sum_squares(cp.pos(1 - a @ x)) + cp.norm1(x),
        a.shape[1],
    )


@_model
def sparse_logistic(raw: bool) -> Model:
    a = classes(raw)
    return Model(
        lambda x: jax.nn.softplus(-a @ x).sum() + jnp.abs(x).sum(),
        lambda x: cp.sum(cp.logistic(-a @ x)) + cp.norm1(x),
        a.shape[1],
    )


@_model
def multiclass_svm(raw: bool) -> Model:
    a, onehot = _design(points(True), raw), np.eye(3)[datasets.load_wine().target]
    return Model(
        lambda x: (
            jnp.sum(jnp.max(a @ x + 1 - onehot, axis=1)) - jnp.sum(a @ x * onehot) + jnp.sum(x**2)
        ),
        lambda x: (
            cp.sum(cp.max(a @ x + 1 - onehot, axis=1))
            - cp.sum(cp.multiply(a @ x, onehot))
            + cp.sum_squares(x)
        ),
        (14, 3),
    )


@_model
def total_variation_1d(raw: bool) -> Model:
    y = signal(raw)
    weight = y.std()
    return Model(
        lambda x: jnp.sum((x - y) ** 2) + weight * jnp.abs(jnp.diff(x)).sum(),
        lambda x: cp.sum_squares(x - y) + weight * cp.tv(x),
        y.size,
    )


@_model
def trend_filter(raw: bool) -> Model:
    y = signal(raw)
    weight = 20 * y.std()
    return Model(
        lambda x: jnp.sum((x - y) ** 2) + weight * jnp.abs(jnp.diff(x, 2)).sum(),
        lambda x: cp.sum_squares(x - y) + weight * cp.norm1(cp.diff(x, 2)),
        y.size,
    )


def denoising(y: np.ndarray, weight: float) -> Model:
    def f(x: jax.Array) -> jax.Array:
        down, right = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
        return jnp.sum((x - y) ** 2) + weight * jnp.sqrt(down**2 + right**2).sum()

    return Model(f, lambda x: cp.sum_squares(x - y) + weight * cp.tv(x), y.shape)


@_model
def total_variation_2d(raw: bool) -> Model:
    return denoising(image(raw), image(raw).std())


@_model
def l1_total_variation(raw: bool) -> Model:
    y = image(raw)
    return Model(
        lambda x: (
            1.5 * jnp.abs(x - y).sum() + sum(jnp.abs(jnp.diff(x, axis=i)).sum() for i in (0, 1))
        ),
        lambda x: (
            1.5 * cp.sum(cp.abs(x - y)) + sum(cp.sum(cp.abs(cp.diff(x, axis=i))) for i in (0, 1))
        ),
        y.shape,
    )


@_model
def geometric_median(raw: bool) -> Model:
    p = points(raw)
    return Model(
        lambda x: jnp.linalg.norm(p - x[None], axis=1).sum(),
        lambda x: cp.sum(cp.norm(p - x[None], axis=1)),
        p.shape[1],
    )


@_model
def enclosing_ball(raw: bool) -> Model:
    p = points(raw)
    return Model(
        lambda x: jnp.linalg.norm(p - x[None], axis=1).max(),
        lambda x: cp.max(cp.norm(p - x[None], axis=1)),
        p.shape[1],
    )


@_model
def convex_clustering(raw: bool) -> Model:
    p = points(raw)[::12, :4]
    i, j = np.triu_indices(len(p), 1)
    return Model(
        lambda x: jnp.sum((x - p) ** 2) + 0.3 * jnp.linalg.norm(x[i] - x[j], axis=1).sum(),
        lambda x: cp.sum_squares(x - p) + 0.3 * cp.sum(cp.norm(x[i] - x[j], axis=1)),
        p.shape,
    )


@_model
def conditional_value_at_risk(raw: bool) -> Model:
    a, b = regression(raw)
    return Model(
        lambda x: jax.lax.top_k(jnp.abs(a @ x - b), 50)[0].mean(),
        lambda x: cp.sum_largest(cp.abs(a @ x - b), 50) / 50,
        a.shape[1],
    )


@_model
def expected_shortfall(raw: bool) -> Model:
    a = classes(raw)
    return Model(
        lambda x: jnp.sort(-a @ x)[-100:].mean() + x @ x,
        lambda x: cp.sum_largest(-a @ x, 100) / 100 + cp.sum_squares(x),
        a.shape[1],
    )


@_model
def maximum_drawdown(raw: bool) -> Model:
    paths = np.cumsum(np.diff(points(raw)[:81, :6], axis=0), axis=0)
    later, earlier = np.tril_indices(len(paths))
    return Model(
        lambda x: jnp.max(jax.lax.cummax(paths @ x) - paths @ x) + jnp.sum((x - 1) ** 2),
        lambda x: cp.max((paths[earlier] - paths[later]) @ x) + cp.sum_squares(x - 1),
        6,
    )


@_model
def largest_eigenvalue(raw: bool) -> Model:
    c = np.cov(points(raw)[:, :12].T)
    return Model(
        lambda x: jnp.linalg.eigvalsh(c + jnp.diag(x))[-1] - x.mean(),
        lambda x: cp.lambda_max(c + cp.diag(x)) - cp.mean(x),
        12,
    )
