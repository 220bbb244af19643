"""Models of real size, each as a user writes it, as cone programs, and for any specialist.

The photograph and the digits ship with scikit-learn; the other data are drawn from seeded
generators. Each model takes a `scale`, which multiplies its number of variables or rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse
from scipy.spatial import KDTree
from sklearn import datasets

from benchmarks import specialists


class Large(NamedTuple):
    """`forms` are cone programs with f's minimum as their value. `specialists` return an x."""

    f: Callable[..., jax.Array]
    x0: Any
    args: tuple[Any, ...]
    forms: dict[str, Callable[[], cp.Problem]]
    specialists: dict[str, Callable[[], Any]] = {}
    solver: str = cp.CLARABEL


LARGE: dict[str, Callable[..., Large]] = {}


def _large(build: Callable[..., Large]) -> Callable[..., Large]:
    LARGE[build.__name__] = build
    return build


def _minimise(objective: Callable[..., Any], *shapes: Any) -> Callable[[], cp.Problem]:
    return lambda: cp.Problem(cp.Minimize(objective(*map(cp.Variable, shapes))))


def _denoising_forms(y: np.ndarray, d: Any, weight: float) -> dict[str, Callable[[], cp.Problem]]:
    """Of ‖x − y‖²/2 + weight·‖Dx‖₁."""

    def dual() -> cp.Problem:
        u = cp.Variable(d.shape[0], bounds=[-weight, weight])
        return cp.Problem(cp.Maximize((d @ y) @ u - cp.quad_form(u, d @ d.T, True) / 2))

    primal = _minimise(lambda x: cp.sum_squares(x - y) / 2 + weight * cp.norm1(d @ x), y.size)
    return {"primal": primal, "dual": dual}


def _quantile_forms(a: Any, b: np.ndarray, level: float, ridge: Any = None) -> dict[str, Any]:
    """Of the pinball loss of b − Ax, plus ‖x[ridge]‖²/2."""
    ridge = np.zeros(a.shape[1], bool) if ridge is None else ridge

    def primal() -> cp.Problem:
        x, over, under = cp.Variable(a.shape[1]), *(cp.Variable(len(b), nonneg=True) for _ in "12")
        penalty = cp.sum_squares(x[ridge]) / 2 if ridge.any() else 0
        loss = level * cp.sum(over) + (1 - level) * cp.sum(under)
        return cp.Problem(cp.Minimize(loss + penalty), [b - a @ x == over - under])

    def dual() -> cp.Problem:
        u = cp.Variable(len(b), bounds=[level - 1, level])
        penalty = cp.sum_squares(a[:, ridge].T @ u) / 2 if ridge.any() else 0
        return cp.Problem(cp.Maximize(b @ u - penalty), [a[:, ~ridge].T @ u == 0])

    return {"primal": primal, "dual": dual}


def _lasso_forms(a: Any, b: np.ndarray, weight: float) -> dict[str, Callable[[], cp.Problem]]:
    def dual() -> cp.Problem:
        u, c = cp.Variable(len(b)), cp.Variable(a.shape[1], bounds=[-weight, weight])
        return cp.Problem(cp.Maximize(b @ u - cp.sum_squares(u) / 2), [a.T @ u == c])

    primal = _minimise(lambda x: cp.sum_squares(a @ x - b) / 2 + weight * cp.norm1(x), a.shape[1])
    return {"primal": primal, "dual": dual}


def _differences(n: int, order: int = 1) -> sparse.csr_array:
    d = sparse.eye_array(n, format="csr")
    for _ in range(order):
        d = d[1:] - d[:-1]
    return d


def _incidence(i: np.ndarray, j: np.ndarray, n: int) -> sparse.csr_array:
    eye = sparse.eye_array(n, format="csr")
    return eye[i] - eye[j]


def _grid(side: int) -> sparse.csr_array:
    d, eye = _differences(side), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(d, eye), sparse.kron(eye, d)], format="csr")


def _grey() -> np.ndarray:
    return datasets.load_sample_image("china.jpg").mean(2) / 255


def photograph(side: int) -> np.ndarray:
    """A square of the photograph, mirrored at its edges if it is too small."""
    return np.pad(_grey()[100:, 100:], (0, side), "symmetric")[:side, :side]


def _noisy(side: float) -> np.ndarray:
    clean = photograph(round(side))
    return clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)


def _variation(x: jax.Array) -> jax.Array:
    return jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()


def _pinball(r: jax.Array, level: float) -> jax.Array:
    return jnp.maximum(level * r, (level - 1) * r).sum()


def _lasso(x: jax.Array, a: Any, b: jax.Array, weight: float) -> jax.Array:
    return jnp.sum((a @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()


def _word_counts(documents: int, words: int) -> tuple[sparse.csr_array, np.ndarray]:
    """log(1 + counts) of 80 words by Zipf's law in rows of unit norm, and a noisy score of each."""
    rng, odds = np.random.default_rng(0), 1 / np.arange(10, words + 10)
    drawn = rng.choice(words, 80 * documents, p=odds / odds.sum())
    places = np.arange(drawn.size, dtype=np.int32) // 80, drawn.astype(np.int32)
    a = sparse.csr_array((np.ones(drawn.size), places), (documents, words)).log1p()
    a = sparse.csr_array(a / sparse.linalg.norm(a, axis=1)[:, None])
    score = a @ (rng.normal(size=words) * (rng.random(words) < 0.1))
    return a, (score - score.mean()) / score.std() + 0.3 * rng.normal(size=documents)


def _correlated(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns whose neighbours correlate by 0.8, and the sum of twenty of them."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        a[:, j] = 0.8 * a[:, j - 1] + 0.6 * a[:, j]
    return a, a[:, rng.choice(columns, 20, replace=False)] @ rng.normal(size=20)


@_large
def anisotropic_tv(scale: float = 1) -> Large:
    y = _noisy(192 * scale**0.5)
    forms = _denoising_forms(y.ravel(), _grid(len(y)), 0.1)
    return Large(lambda x, y: jnp.sum((x - y) ** 2) / 2 + 0.1 * _variation(x), 0 * y, (y,), forms)


@_large
def isotropic_tv(scale: float = 1) -> Large:
    def f(x: jax.Array, y: jax.Array) -> jax.Array:
        down, right = x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]
        return jnp.sum((x - y) ** 2) / 2 + 0.1 * jnp.sqrt(down**2 + right**2).sum()

    y = _noisy(192 * scale**0.5)
    primal = _minimise(lambda x: cp.sum_squares(x - y) / 2 + 0.1 * cp.tv(x), y.shape)
    return Large(f, 0 * y, (y,), {"primal": primal})


@_large
def inpainting(scale: float = 1) -> Large:
    y = _noisy(128 * scale**0.5)
    seen, d = np.random.default_rng(1).random(y.shape) < 0.5, _grid(len(y))
    a = sparse.vstack([2 * sparse.eye_array(y.size, format="csr")[seen.ravel()], 0.6 * d], "csc")
    return Large(
        lambda x, y, seen: jnp.abs(seen * (x - y)).sum() + 0.3 * _variation(x),
        0 * y,
        (y, seen),
        {
            "norm": _minimise(
                lambda x: cp.norm1(x[seen.ravel()] - y[seen]) + 0.3 * cp.norm1(d @ x), y.size
            ),
            **_quantile_forms(a, np.r_[2 * y[seen], np.zeros(d.shape[0])], 0.5),
        },
    )


@_large
def graph_tv(scale: float = 1) -> Large:
    rng, n = np.random.default_rng(0), round(10_000 * scale)
    points = rng.random((n, 2))
    y = photograph(300)[tuple((300 * points.T).astype(int))] + 0.1 * rng.normal(size=n)
    ends = np.c_[np.arange(n).repeat(6), KDTree(points).query(points, 7)[1][:, 1:].ravel()]
    i, j = np.unique(np.sort(ends), axis=0).T
    return Large(
        lambda x, y: jnp.sum((x - y) ** 2) / 2 + 0.05 * jnp.abs(x[i] - x[j]).sum(),
        0 * y,
        (y,),
        _denoising_forms(y, _incidence(i, j, n), 0.05),
    )


def _wandering(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.cumsum(np.cumsum(rng.normal(size=n) * (rng.random(n) < 0.002))) / 500


@_large
def trend_and_season(scale: float = 1) -> Large:
    def f(x: dict[str, jax.Array], y: jax.Array) -> jax.Array:
        trend, season = x["trend"], x["season"]
        changes = (
            200 * jnp.abs(jnp.diff(trend, 2)).sum() + 5 * jnp.abs(season[24:] - season[:-24]).sum()
        )
        return jnp.abs(y - trend - season).sum() + changes + 0.01 * jnp.sum(season**2)

    def conic(trend: cp.Variable, season: cp.Variable) -> Any:
        changes = 200 * cp.norm1(cp.diff(trend, 2)) + 5 * cp.norm1(season[24:] - season[:-24])
        return cp.norm1(y - trend - season) + changes + 0.01 * cp.sum_squares(season)

    rng, n = np.random.default_rng(0), round(5000 * scale)
    y = _wandering(rng, n) + np.sin(np.arange(n) * np.pi / 12) + 0.3 * rng.standard_t(3, n)
    return Large(f, {"trend": 0 * y, "season": 0 * y}, (y,), {"primal": _minimise(conic, n, n)})


@_large
def trend_filter(scale: float = 1) -> Large:
    rng, n = np.random.default_rng(0), round(20_000 * scale)
    y = _wandering(rng, n) + rng.normal(size=n)
    return Large(
        lambda x, y: jnp.sum((x - y) ** 2) / 2 + 5000 * jnp.abs(jnp.diff(x, 2)).sum(),
        0 * y,
        (y,),
        _denoising_forms(y, _differences(n, 2), 5000),
    )


@_large
def robust_smoother(scale: float = 1) -> Large:
    """Position and velocity in three dimensions, from positions with outliers."""
    rng, n = np.random.default_rng(0), round(3000 * scale)
    step, states = np.kron([[1, 0.1], [0, 0.98]], np.eye(3)), np.zeros((n, 6))
    for t in range(1, n):
        states[t] = step @ states[t - 1] + 0.1 * rng.normal(size=6)
    y = states[:, :3] + 0.3 * rng.standard_t(2, (n, 3))

    def f(x: jax.Array, y: jax.Array) -> jax.Array:
        return 50 * jnp.sum((x[1:] - x[:-1] @ step.T) ** 2) + 3 * jnp.abs(x[:, :3] - y).sum()

    def conic(x: cp.Variable) -> Any:
        return 50 * cp.sum_squares(x[1:] - x[:-1] @ step.T) + 3 * cp.sum(cp.abs(x[:, :3] - y))

    return Large(f, 0 * states, (y,), {"primal": _minimise(conic, (n, 6))})


@_large
def sparse_lasso(scale: float = 1) -> Large:
    a, b = _word_counts(round(4000 * scale), round(20_000 * scale))
    weight = float(np.abs(a.T @ b).max() / 40)
    return Large(
        _lasso,
        np.zeros(a.shape[1]),
        (BCOO.from_scipy_sparse(a), b, weight),
        _lasso_forms(a, b, weight),
        specialists.lasso(sparse.csc_matrix(a), b, weight),
    )


@_large
def sparse_svm(scale: float = 1) -> Large:
    a, score = _word_counts(round(4000 * scale), round(10_000 * scale))
    labels = np.sign(score)
    margins = sparse.csr_array(a * labels[:, None])

    def dual() -> cp.Problem:
        u = cp.Variable(len(labels), bounds=[0, 1])
        return cp.Problem(cp.Maximize(cp.sum(u) - cp.sum_squares(margins.T @ u) / 2))

    primal = _minimise(
        lambda x: cp.sum(cp.pos(1 - margins @ x)) + cp.sum_squares(x) / 2, a.shape[1]
    )
    return Large(
        lambda x, a, labels: jax.nn.relu(1 - labels * (a @ x)).sum() + x @ x / 2,
        np.zeros(a.shape[1]),
        (BCOO.from_scipy_sparse(a), labels),
        {"primal": primal, "dual": dual},
        specialists.svm(sparse.csr_matrix(a), labels),
    )


@_large
def group_effects(scale: float = 1) -> Large:
    rng, rows, count = np.random.default_rng(0), round(30_000 * scale), round(3000 * scale)
    a, groups = np.c_[np.ones(rows), rng.normal(size=(rows, 9))], rng.integers(count, size=rows)
    b = a @ rng.normal(size=10) + rng.normal(size=count)[groups] + rng.standard_t(3, rows)

    def f(x: dict[str, jax.Array], a: jax.Array, b: jax.Array) -> jax.Array:
        r = b - a @ x["slopes"] - x["effects"][groups]
        return _pinball(r, 0.75) + jnp.sum(x["effects"] ** 2) / 2

    design = sparse.hstack([a, sparse.eye_array(count, format="csr")[groups]], "csc")
    forms = _quantile_forms(design, b, 0.75, np.arange(10 + count) >= 10)
    return Large(f, {"slopes": np.zeros(10), "effects": np.zeros(count)}, (a, b), forms)


@_large
def ranking(scale: float = 1) -> Large:
    rng, pairs, n = np.random.default_rng(0), round(30_000 * scale), round(3000 * scale)
    i = rng.integers(n, size=pairs)
    j, skill = (i + rng.integers(1, n, size=pairs)) % n, rng.normal(size=n)
    b = skill[i] - skill[j] + 0.5 * rng.standard_t(2, pairs)
    design = _incidence(i, j, n).tocsc()[:, 1:]
    norm = _minimise(lambda x: cp.norm1(design @ x - b), n - 1)
    return Large(
        lambda x, b: jnp.abs(x[i] - x[j] - b).sum(),
        np.zeros(n),
        (b,),
        {"norm": norm, **_quantile_forms(2 * design, 2 * b, 0.5)},
    )


@_large
def tall_quantile(scale: float = 1) -> Large:
    rng, rows = np.random.default_rng(0), round(100_000 * scale)
    a = np.c_[np.ones(rows), rng.normal(size=(rows, 19))]
    b = a @ rng.normal(size=20) + (1 + np.abs(a[:, 1])) * rng.standard_t(3, rows)
    return Large(
        lambda x, a, b: _pinball(b - a @ x, 0.9),
        np.zeros(20),
        (a, b),
        _quantile_forms(a, b, 0.9),
        specialists.quantile(a, b, 0.9),
    )


@_large
def wide_lasso(scale: float = 1) -> Large:
    a, b = _correlated(200, round(10_000 * scale))
    b += np.random.default_rng(1).normal(size=200)
    weight = float(np.abs(a.T @ b).max() / 20)
    peers = specialists.lasso(np.asfortranarray(a), b, weight)
    return Large(_lasso, np.zeros(a.shape[1]), (a, b, weight), _lasso_forms(a, b, weight), peers)


@_large
def wide_l1_fit(scale: float = 1) -> Large:
    a, b = _correlated(200, round(3000 * scale))
    b += 0.5 * np.random.default_rng(1).standard_t(2, 200)

    def dual() -> cp.Problem:
        u, c = cp.Variable(200, bounds=[-1, 1]), cp.Variable(a.shape[1], bounds=[-10, 10])
        return cp.Problem(cp.Maximize(b @ u), [a.T @ u == c])

    primal = _minimise(lambda x: cp.norm1(a @ x - b) + 10 * cp.norm1(x), a.shape[1])
    return Large(
        lambda x, a, b: jnp.abs(a @ x - b).sum() + 10 * jnp.abs(x).sum(),
        np.zeros(a.shape[1]),
        (a, b),
        {"primal": primal, "dual": dual},
    )


@_large
def multiclass_svm(scale: float = 1) -> Large:
    a, labels = (part[: round(1797 * scale)] for part in datasets.load_digits(return_X_y=True))
    a, onehot = np.c_[a / 16, np.ones(len(a))], np.eye(10)[labels]

    def f(x: jax.Array, a: jax.Array, onehot: jax.Array) -> jax.Array:
        scores = a @ x
        loss = jnp.max(scores + 1 - onehot, axis=1) - jnp.sum(scores * onehot, axis=1)
        return loss.sum() + jnp.sum(x**2) / 2

    def primal(x: cp.Variable) -> Any:
        loss = cp.sum(cp.max(a @ x + 1 - onehot, axis=1)) - cp.sum(cp.multiply(x, a.T @ onehot))
        return loss + cp.sum_squares(x) / 2

    def dual() -> cp.Problem:
        u = cp.Variable(onehot.shape, nonneg=True)
        gain = cp.sum(cp.multiply(u, 1 - onehot)) - cp.sum_squares(a.T @ (onehot - u)) / 2
        return cp.Problem(cp.Maximize(gain), [cp.sum(u, axis=1) == 1])

    forms = {"primal": _minimise(primal, (65, 10)), "dual": dual}
    return Large(f, np.zeros((65, 10)), (a, onehot), forms, specialists.multiclass_svm(a, labels))


@_large
def minimax_filter(scale: float = 1) -> Large:
    """A low-pass filter of 80 cosines."""
    count = round(500 * scale)
    angles = np.pi * np.r_[np.linspace(0, 0.3, count), np.linspace(0.34, 1, 2 * count)]
    a, b = np.cos(np.outer(angles, np.arange(80))), (np.arange(3 * count) < count) * 1.0

    def dual() -> cp.Problem:
        up, down = (cp.Variable(len(b), nonneg=True) for _ in "12")
        u = cp.Variable(len(b))
        limits = [a.T @ u == 0, u == up - down, cp.sum(up + down) == 1]
        return cp.Problem(cp.Maximize(b @ u), limits)

    forms = {"primal": _minimise(lambda x: cp.norm_inf(a @ x - b), 80), "dual": dual}
    return Large(lambda x, a, b: jnp.abs(a @ x - b).max(), np.zeros(80), (a, b), forms)


@_large
def robust_pca(scale: float = 1) -> Large:
    rng, shape = np.random.default_rng(0), (round(60 * scale**0.5), round(40 * scale**0.5))
    y = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    y += 5 * rng.normal(size=shape) * (rng.random(shape) < 0.1) + 0.01 * rng.normal(size=shape)
    weight = shape[0] ** -0.5
    return Large(
        lambda x, y: jnp.linalg.norm(x, "nuc") + weight * jnp.abs(y - x).sum(),
        0 * y,
        (y,),
        {"primal": _minimise(lambda x: cp.normNuc(x) + weight * cp.sum(cp.abs(y - x)), shape)},
        solver=cp.SCS,
    )


@_large
def graphical_lasso(scale: float = 1) -> Large:
    """On the breast-cancer measurements."""
    n = min(round(30 * scale**0.5), 30)
    c = np.corrcoef(datasets.load_breast_cancer().data[:, :n].T)

    def f(x: jax.Array, c: jax.Array) -> jax.Array:
        precision = (x + x.T) / 2
        logdet = 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(precision))).sum()
        return jnp.sum(c * precision) - logdet + 0.1 * jnp.abs(x).sum()

    def primal() -> cp.Problem:
        x = cp.Variable((n, n), symmetric=True)
        return cp.Problem(cp.Minimize(cp.trace(c @ x) - cp.log_det(x) + 0.1 * cp.sum(cp.abs(x))))

    def dual() -> cp.Problem:
        u = cp.Variable((n, n), symmetric=True)
        return cp.Problem(cp.Maximize(cp.log_det(c + u) + n), [u <= 0.1, u >= -0.1])

    return Large(f, np.eye(n), (c,), {"primal": primal, "dual": dual})
