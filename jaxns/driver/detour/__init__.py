"""Looks for a way down that a certificate cannot see, along the direction of least curvature.

The certificate reads only first derivatives. They vanish at a saddle, and are lost in rounding
along a valley as narrow as that of a column with a huge offset. Values of f show both.
"""

from __future__ import annotations

import jax
from jax import Array, lax

from jaxns._arrays import blank
from jaxns._status import Status
from jaxns.driver.detour import curvature, subgradients
from jaxns.driver.detour.base import Detour, least_fall
from jaxns.driver.task import Outcome, Task
from jaxns.kinks import Form

__all__ = ["find", "least_fall", "may_exist"]


def may_exist(form: Form) -> bool:
    return form.subgradients_only or bool(curvature.searches(form))


def find(task: Task, found: Outcome, wanted: Array) -> Detour:
    """From a success or a stall."""
    wanted &= (found.status == Status.CONVERGED) | (found.status == Status.STALLED)
    if not task.model.form.subgradients_only:
        return curvature.search(task, found, wanted)
    search = jax.jit(lambda: subgradients.search(task, found))
    return lax.cond(wanted, search, lambda: blank(search))
