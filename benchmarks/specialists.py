"""Solvers that each know one model, as functions that return its minimiser.

Each imports its package when it runs, so the models can be built without them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.linear_model import Lasso
from sklearn.svm import LinearSVC

Specialists = dict[str, Callable[[], np.ndarray]]


def lasso(a: Any, b: np.ndarray, weight: float) -> Specialists:
    """Both stop on a duality gap, here at 1e-9 of ‖b‖²."""
    options = {"alpha": weight / len(b), "fit_intercept": False, "tol": 1e-9}

    def with_celer() -> np.ndarray:
        import celer

        return celer.Lasso(**options).fit(a, b).coef_

    return {
        "celer": with_celer,
        "scikit-learn": lambda: Lasso(**options, max_iter=100_000).fit(a, b).coef_,
    }


def _liblinear(a: Any, labels: np.ndarray, **options: Any) -> np.ndarray:
    machine = LinearSVC(fit_intercept=False, tol=1e-8, max_iter=10**6, random_state=0, **options)
    return machine.fit(a, labels).coef_.T.squeeze()


def svm(a: Any, labels: np.ndarray) -> Specialists:
    return {"liblinear": functools.partial(_liblinear, a, labels, loss="hinge")}


def multiclass_svm(a: Any, labels: np.ndarray) -> Specialists:
    return {"liblinear": functools.partial(_liblinear, a, labels, multi_class="crammer_singer")}


def quantile(a: np.ndarray, b: np.ndarray, level: float) -> Specialists:
    def frisch_newton(method: str) -> np.ndarray:
        import pinball

        found = pinball.get_solver(method).solve(a, b, level)
        if found.status:
            raise RuntimeError(f"Frisch-Newton ended with status {found.status}.")
        return found.coefficients

    return {
        "Frisch-Newton": functools.partial(frisch_newton, "fn"),
        "Frisch-Newton with preprocessing": functools.partial(frisch_newton, "pfn"),
    }
