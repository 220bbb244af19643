"""Chooses the inner solver for a model."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from jaxns.inner import interior, linear, routes
from jaxns.inner.base import Box
from jaxns.inner.gradient import Gradient
from jaxns.inner.linear import Solver
from jaxns.inner.newton import Newton
from jaxns.inner.solver import Inner
from jaxns.kinks import SMALL, Form, Model

# With fewer variables and kinks than this, semismooth steps are few too, and they compile sooner.
_LARGE = 1200
# Constraints and bounds make many more corners.
_LARGE_WITH_CONSTRAINTS = 40


def _suits_interior_steps(form: Form, batched: bool = False) -> bool:
    """They are the quicker for a batch of any size: their number hardly varies between problems."""
    kinks = sum(math.prod(site.shape) for site in form.sites)
    few = _LARGE_WITH_CONSTRAINTS if form.rows else _LARGE
    large = max(form.size, kinks) > (few if form.looks_convex else SMALL)
    large |= batched and form.looks_convex
    return large and not form.has_unmodelled_kink and interior.has_cones(form)


@dataclasses.dataclass(frozen=True)
class Choice:
    """Gives a model its inner solver. The bundle method is traced only if it may be needed."""

    optimiser: Any = None
    sharded: bool = False
    batched: bool = False
    automatic: bool = False  # λ may be so large that the prox is the minimiser itself.

    def is_primal_dual(self, form: Form) -> bool:
        """Whether interior steps and their crossover are all that the model needs."""
        if not (self.automatic and self.optimiser is None and form.adds_kinks):
            return False
        route = routes.choose(form, self.sharded, self.batched)
        at_once = bool(route.factorisation) and not linear.allowance(form, route, interior=True)
        return at_once and _suits_interior_steps(form, self.batched or form.rows > 0)

    def takes_interior_steps(self, form: Form) -> bool:
        suited = self.optimiser is None and _suits_interior_steps(form, self.batched)
        return suited or self.is_primal_dual(form)

    def linear(self, model: Model) -> Solver:
        """What solves its Newton equations."""
        suited = self.takes_interior_steps(model.form)
        return Solver.of(model, self.sharded, suited, self.batched)

    def __call__(self, model: Model, box: Box) -> Inner:
        form = model.form
        if form.subgradients_only:
            return Inner(model, box, None, has_bundle=True)
        solver, optimiser = self.linear(model), self.optimiser and Gradient(self.optimiser)
        has_interior = self.takes_interior_steps(form) and bool(solver.route.factorisation)
        newton = Newton(model, box, solver, optimiser)
        return Inner(model, box, newton, has_interior, form.has_unmodelled_kink)
