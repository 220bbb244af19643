"""Finds the direction of least curvature with Newton's matrix, and tries f along it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxns._arrays import finite_sizes, scalar, select, where
from jaxns._tolerances import SIGNIFICANT_ERRORS
from jaxns.driver.detour.base import ASIDE, Detour, in_units, least_fall
from jaxns.driver.detour.corners import open_direction
from jaxns.driver.task import Outcome, Task
from jaxns.inner.base import ProxProblem
from jaxns.inner.certificate import total
from jaxns.inner.subproblem import Subproblem
from jaxns.inner.valley import CURVATURE_PASSES, Curvature, anywhere, least_curved, moving
from jaxns.kinks import Form, Limit, Site, Smoothing, at_cap
from jaxns.linalg.krylov import LANCZOS_STEPS, least_curvature

# In both senses, and in multiples of the step over which the curvature changes f by its own size.
_STEPS = np.outer([1, -1], 4 * 3.0 ** -np.arange(16)).ravel()
# A valley's curvature is below so many rounding errors of that across it.
_NARROW = 64
# Each line mixes all the valleys at random, so these are enough however many there are.
_VALLEYS = 3
# What holds x acts as a spring, whose force matches its own after a move worth so many tolerances.
_SPRING = 4
# Where bounds bend the line, f falls by only this share of what its curvature promises.
_BORNE_OUT = 0.1
# A valley's slope is lost if its rounding could hide so many tolerances. Kinks soon end any fall.
_LOST = 30


def searches(form: Form) -> list[bool]:
    """For each, whether its kinks are wide, as for a valley, or else stiff, as for a saddle."""
    wide = form.may_cancel and bool(form.sites)
    stiff = form.may_curve_down or (form.may_cancel and not wide)
    return [True] * wide + [False] * stiff


def _is_valley(curvature: Curvature, eps: float) -> Array:
    return curvature.is_exact & (curvature.value < _NARROW * eps * curvature.typical)


class _Tries(NamedTuple):
    best: Detour
    valley: Array  # The latest that was sought with no regard to the bounds, or zeros.
    held: Array  # The entries that close the valleys before it.
    number: Array
    is_wide: Array
    again: Array


class _Search:
    def __init__(self, task: Task, found: Outcome) -> None:
        model, self.box, z = in_units(task, found)
        self.task, self.found, self.model = task, found, model
        self.point = found.point._replace(x=z)
        self.slopes = found.known_slopes(model.form)
        self.at = self.model.linearise(self.point.x, self.slopes)
        self.scale = where(found.scale > 0, found.scale, 1)
        self.spring = 1 / (_SPRING * jnp.maximum(task.tol, model.form.eps**0.5) * self.scale)
        self.solver = task.solver.linear(self.model)

    def _problem(self, is_wide: Any, spring: Array) -> Subproblem:
        """A wide kink reaches as far as its site would need to double f, whether active or not.

        So each has its due weight, and only a direction that moves no kink is flat.
        """

        def smoothing(site: Site, slope: Array, weights: Array) -> Smoothing:
            is_curved = not site.rule.polyhedral and ~jnp.asarray(is_wide)  # Even if concave.
            weights = where(is_curved, jnp.abs(weights), weights.clip(0))
            force, wide = jnp.ones_like(weights), weights.size / self.scale
            if isinstance(site.rule, Limit):  # At its cap a row has no multiplier to hold x by.
                force = where(at_cap(slope), 0, 1 + jnp.abs(slope))
                # The rows' weights were guessed at the start, and may far exceed every multiplier.
                wide *= jnp.minimum(jnp.max(jnp.abs(self.found.slopes)), 1) ** 2
            stiffness = weights * where(is_wide, wide, force**2 * spring)
            stiffness = stiffness.astype(slope.dtype)
            width = where(stiffness > 0, 1 / stiffness, 0)
            return Smoothing(slope, width, stiffness, jnp.asarray(is_wide, slope.dtype))

        z, sites = self.point.x, self.model.form.sites
        smoothings = list(map(smoothing, sites, self.slopes, self.at.adjoints))
        return Subproblem(self.model, self.box, smoothings, ProxProblem(z, scalar(jnp.inf, z)))

    def _on_bounds(self, z: Array, _: list[Array]) -> Array:
        """A push that is mere rounding holds nothing, nor does one beside a huge curvature."""
        x, push = self.point.x, self.at.gradient
        room = where(push > 0, x - self.box.lower, self.box.upper - x)
        push = where(jnp.abs(push) * room * self.spring <= 1, finite_sizes(push), 0)
        return self.spring / 2 * jnp.sum((push * (z - x)) ** 2)

    def run(self, wanted: Array) -> Detour:
        """A valley with no way down may hide another, which is sought with its largest entry held.

        Before that, each sense of it is sought again with the entries held that bounds block.
        A saddle is sought last.
        """
        z, (lower, upper), kinds = self.point.x, self.box, searches(self.model.form)
        turns, has_both = 1 if lower is None else 3, len(kinds) > 1

        def attempt(old: _Tries) -> _Tries:
            turn, d, is_wide = old.number % turns, old.valley, old.is_wide if has_both else kinds[0]
            largest = jnp.arange(z.size) == jnp.argmax(jnp.abs(d))
            held = old.held | (largest & (old.number > 0) & (turn == 0))
            blocked: Any = False
            if lower is not None:
                room = where((d > 0) == (turn == 1), upper - z, z - lower)
                blocked = (turn > 0) & (room < jnp.abs(d) * self.point.radius)
            is_last = has_both and ~old.is_wide
            new, direction = self._with_held(is_wide, where(is_last, fixed, held | blocked))
            if has_both:  # Wide kinks let f curve down where true ones would not.
                counts = is_last | jnp.any(new.hidden)
                new = new._replace(
                    is_lower=new.is_lower & counts,
                    is_refuted=new.is_refuted & counts,
                    hidden=where(is_last, old.best.hidden, new.hidden),
                )
            best = select((old.number == 0) | new.is_lower, new, old.best)
            d = where(turn == 0, where(jnp.any(new.hidden), direction, 0), d)
            goes_on = where(is_last, False, jnp.any(d != 0) & (old.number + 1 < _VALLEYS * turns))
            return _Tries(
                best=best._replace(nfev=old.best.nfev + new.nfev),
                valley=d,
                held=held,
                number=old.number + 1,
                is_wide=goes_on,
                again=~best.is_lower & (goes_on | (has_both and old.is_wide)),
            )

        fixed = jnp.zeros(z.shape, bool) if lower is None else lower == upper
        first = _Tries(Detour.none(z), z, fixed, jnp.int32(0), jnp.asarray(True), wanted)
        return lax.while_loop(lambda tries: tries.again, attempt, first).best

    def _with_held(self, is_wide: Any, held: Array) -> tuple[Detour, Array]:
        z, form = self.point.x, self.model.form
        problem = self._problem(is_wide, self.spring)
        bounded = problem if self.box.lower is None else problem._replace(barrier=self._on_bounds)
        hessian = bounded.linearise(z).hessian.pin(held, 1)
        start = hessian.free(anywhere(z))
        products = self.solver.products if self.solver.factorises_at_once else 0
        if form.may_curve_down and not self.solver.factorises_at_once:  # Nothing finds a shift.
            start, products = least_curvature(hessian.times, jnp.sign(start) ** 2)[1], LANCZOS_STEPS
        least = form.eps * self.scale / self.point.radius**2
        inverse = self.solver.regularised_inverse(hessian, least)
        d, is_small, _, more, _ = least_curved(hessian.times, inverse, start)

        def along() -> Detour:
            if self.box.lower is None or not form.may_curve_down:
                return self._along(problem, is_wide, d)
            flat = where(is_wide, -jnp.inf, least)
            line, spent = open_direction(hessian.times, self.box, z, d, flat)
            found = self._along(problem, is_wide, line)
            return found._replace(nfev=found.nfev + spent)

        found = lax.cond(is_small, along, lambda: Detour.none(z))
        return found._replace(nfev=found.nfev + products + more), d

    def _valley_of_data(self, d: Array) -> tuple[Array, Array]:
        """Whether d is one for the affine values in f, and how far they change by their own size.

        f itself may be straight along it, as a norm is along its argument.
        """
        model, z = self.model, self.point.x

        def squares(z: Array) -> Array:
            values = model.nodes(z, model.form.last_affine).values()
            return total(z, [jnp.sum(jnp.abs(a) ** 2) for a in values])

        found = Curvature.along(model, squares, z, d)
        reach = self.point.radius * jnp.sqrt(found.typical / found.value)
        return _is_valley(found, model.form.eps), reach

    def _along(self, problem: Subproblem, is_wide: Any, d: Array) -> Detour:
        z, radius, form = self.point.x, self.point.radius, self.model.form
        curvature = Curvature.along(self.model, lambda z: problem.value(z)[0], z, d)
        is_valley = is_narrow = _is_valley(curvature, eps := form.eps)
        curves_down = (curvature.value < 0) & ~curvature.is_flat
        reach = jnp.sqrt(self.scale / jnp.abs(curvature.value))
        reach = where(is_valley | (curves_down & (reach > radius)), reach, radius)
        if form.may_cancel and not form.is_piecewise_quadratic:
            of_data, far = self._valley_of_data(d)
            is_valley, reach = is_valley | of_data, where(of_data & ~is_valley, far, reach)
        steps = jnp.append(reach * _STEPS.astype(z.dtype), 0)
        points = self.box.clip(z + steps[:, None] * d)
        # A straight line leaves a curved kink, which a stiff spring would not allow.
        softer = self._problem(is_wide, jnp.sqrt(self.spring / self.scale)).first_order
        values = self.model.map(lambda z: softer.value(z)[0], points)
        # Only in a valley does a fall count that rounding could explain: it could hide one too.
        noise = self.found.rounding_error + eps * curvature.typical * steps**2
        falls = values[-1] - values - where(is_valley, 0, SIGNIFICANT_ERRORS * noise)
        best = jnp.argmax(falls := where(jnp.isfinite(falls), falls, 0))
        # However small, a fall counts if a clear negative curvature explains it.
        share, promised = self.task.tol**0.5 * self.scale, -curvature.value * steps**2 / 2
        is_clear = curves_down & (-curvature.value * radius**2 > share)
        is_borne_out = jnp.any(falls > jnp.maximum(_BORNE_OUT * promised, self.task.tol * share))
        is_lower = (is_clear & is_borne_out) | (falls[best] > least_fall(self.task, self.found))
        is_sure = jnp.any(at_cap(self.found.slopes))
        if self.model.form.sites:  # The smoothing alone can make f seem to fall.
            own = self.point.fun - self.model.map(self.model.value, points)
            # Far off its rows, a concave f outruns any price on their misses.
            own = where(jnp.isfinite(own) & (not form.rows or (falls >= 0)), own, 0)
            has_fallen = jnp.max(own) > least_fall(self.task, self.found)
            best, is_sure = where(has_fallen, jnp.argmax(own), best), is_sure | has_fallen
        # A limit may block it, or a power's curvature hold for no distance. A start aside helps.
        is_limited = self.box.lower is not None or bool(form.rows) or form.has_power
        point = where(is_lower, points[best], self.box.perturb(z, ASIDE))
        # A straight line crosses kinks that the way down would follow, so only the slope can tell.
        unseen = eps * jnp.sqrt(curvature.typical / curvature.value) * jnp.abs(self.point.fun)
        is_lost = is_wide & is_narrow & (unseen > _LOST * self.found.tolerance)
        return Detour(
            x=self.task.box.clip(point * self.found.units),
            is_lower=is_lower | (is_clear & is_limited) | is_lost,
            is_refuted=(is_clear & is_borne_out & is_sure) | is_lost,
            is_flat=curvature.is_flat & ~is_valley,
            hidden=is_valley & moving(d, eps),
            nfev=jnp.int32(CURVATURE_PASSES + steps.size),
        )


def search(task: Task, found: Outcome, wanted: Array) -> Detour:
    return _Search(task, found).run(wanted)
