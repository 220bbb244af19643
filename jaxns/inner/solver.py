"""The inner solver: it improves a certified point, one bounded pass at a time."""

from __future__ import annotations

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxns._arrays import branch, clip, scalar, select, where
from jaxns.inner import bundle, interior, semismooth
from jaxns.inner.base import Box, Budget, Dual, Point, ProxProblem, Warm, unknown_duals
from jaxns.inner.certificate import Kinks, Sides, certify, first_scales
from jaxns.inner.newton import Newton
from jaxns.inner.phases import Phase, State, takes_interior_step
from jaxns.inner.progress import Progress
from jaxns.kinks import SMALL, Model, Site

# A warm start's μ lies between these shares of its scale: with good multipliers, narrow is quick.
_WARM = 1e-5, 1e-4
# After interior steps, a μ on the kinks' scale tells best which are active. A small model has few
# that are in doubt, and this share of it settles them sooner.
_SEPARATION_IF_SMALL = 1e-4
# Semismooth steps hardly mind a large λ, so λ starts high and grows fast.
_SEMISMOOTH = Budget(cheap=60, limit=100, patience=6, growth=1000.0, first=100.0)
# Interior steps mind a change of centre far more than a large λ, so λ is large from the start.
# Its prox is then the minimiser itself, on which each outer step gains four digits.
_INTERIOR = Budget(cheap=200, limit=300, patience=8, growth=1e6, first=1e38, fall=1e-4, regime=1)


@dataclasses.dataclass(frozen=True)
class _Either:
    """One of two records. Only the fields that are read are chosen, and traced."""

    condition: Any
    yes: Any
    no: Any

    def __getattr__(self, name: str) -> Any:
        return where(self.condition, getattr(self.yes, name), getattr(self.no, name))


def _first_kinks(site: Site, scale: Array) -> Kinks:
    centre = site.rule.centre(site.shape, site.dtype)
    return Kinks(centre, centre, scale, scale, jnp.zeros(site.count_shape, bool))


def _warmed(cold: Kinks, u: Array, width: Array) -> Kinks:
    width = clip(width.astype(u.dtype), *(share * cold.scale for share in _WARM))
    return cold._replace(multiplier=u, slope=u, width=where(jnp.isnan(width), cold.width, width))


@dataclasses.dataclass(frozen=True)
class Inner:
    """Whatever its state, `state.point` lies in the box, and has a valid or an infinite gap."""

    model: Model
    box: Box
    newton: Newton | None  # None if the model gives only subgradients.
    has_interior: bool = False
    has_bundle: bool = False

    def _in_bundle(self, state: State) -> Any:
        return self.has_bundle and (self.newton is None or state.phase == Phase.BUNDLE)

    def _in_interior(self, state: State) -> Any:
        return self.has_interior and takes_interior_step(state.phase)

    def init(self, start: Point, kinks: list[Kinks] | None = None) -> State:
        """The state at a point that need not be certified. `kinks` replace the cold ones."""
        model, x, newton = self.model, start.x, self.newton
        state = State(
            point=start,
            phase=jnp.int32(Phase.SEMISMOOTH),
            progress=Progress.none(x),
            distance=scalar(jnp.inf, x),
            nfev=jnp.int32(0),
            kinks=[],
            sides=Sides.first(start.fun),
            memory=None,
            round=None,
            path=interior.blank_path(model, self.box) if self.has_interior else None,
            bundle=None,
        )
        if self.has_bundle:
            fun, cuts = bundle.init(model, x)
            state = state._replace(bundle=cuts, nfev=jnp.int32(1))
            if newton is None:
                return state._replace(point=start._replace(fun=fun), phase=jnp.int32(Phase.BUNDLE))
        assert newton is not None
        if kinks is None:
            kinks = list(map(_first_kinks, model.form.sites, first_scales(model, self.box, x)))
        if self.has_interior:
            first = Phase.MATRIX_FREE if newton.solver.allowance else Phase.FIT
            state = state._replace(phase=jnp.int32(first))
        return state._replace(
            nfev=state.nfev + 2,
            kinks=kinks,
            memory=(newton.optimiser or newton.solver).init(x),
            round=semismooth.Round.first(x),
        )

    def resume(self, state: State, warm: Warm) -> State:
        """A first state, with what it can use of another solve's multipliers."""
        if self.newton is None:
            return state
        kinks = map(_warmed, state.kinks, warm.usable_slopes(self.model.form), warm.widths)
        if self.has_interior:
            memory = state.memory._replace(allowance=jnp.int32(0))
            state = state._replace(phase=jnp.int32(Phase.CROSSOVER), memory=memory)
        return state._replace(kinks=list(kinks))

    def restart(self, state: State) -> State:
        """The state from which to work on another prox. All that was learned of f is kept."""
        return state._replace(progress=Progress.none(state.point.x))

    def advance(self, state: State, prox: ProxProblem) -> State:
        """One pass at the prox. The new point need not be better than the last."""

        def newton() -> State:
            assert self.newton is not None
            new, event = self.newton.advance(state, prox)
            new = new if event is None else new.after(event)
            if not self.has_bundle:
                return new
            begin = lambda: bundle.init(self.model, new.point.x)[1]  # noqa: E731
            return new._replace(bundle=lax.cond(self._in_bundle(new), begin, lambda: new.bundle))

        return branch(
            self._in_bundle(state),
            lambda: bundle.advance(self.model, self.box, state, prox),
            newton,
        )

    def move(self, state: State, x: Array, fun: Array) -> State:
        """The state at x, certified for this solver's model, from one that another model left."""
        point = state.point
        if self.newton is not None:
            slopes = [kinks.slope for kinks in state.kinks]
            found = certify(self.model, x, slopes, state.scales, state.sides.number)
            point, path = found.point, state.path and interior.with_arguments(state.path, found)
            state = state._replace(path=path)
        if self.has_bundle:
            fresh = bundle.init(self.model, x)[1]
            own = Point(x, fun, fresh.cuts.errors[0], fresh.cuts.slopes[0])
            point = select(self._in_bundle(state), own, point)
            state = state._replace(bundle=fresh, nfev=state.nfev + 1)
        return state._replace(point=point._replace(fun=fun))

    def budget(self, state: State) -> Budget:
        """How many passes a prox may take in this phase."""
        newton = _Either(self._in_interior(state), _INTERIOR, _SEMISMOOTH)
        either = _Either(self._in_bundle(state), bundle.budget(self.model.form.size), newton)
        return cast(Budget, either)

    def is_exhausted(self, state: State, allowance: int = 1) -> Array:
        """Whether to give up on the prox. Idle interior steps hand over to semismooth ones."""
        budget, (passes, idle, _) = self.budget(state), state.progress
        is_idle = where(self._in_interior(state), False, idle >= budget.patience)
        return (passes >= allowance * budget.limit) | is_idle

    def doubt(self, state: State, tolerance: Array) -> tuple[State, Any]:
        """Whether a small gap proves too little on a nonconvex f, and a state that asks more."""
        in_bundle, again = self._in_bundle(state), cast(Any, False)
        turned = by_cuts = state
        if self.newton is not None and self.model.form.may_be_concave:
            sides, again = state.sides.turned(state.point.fun, tolerance)
            point = state.point._replace(gap=state.point.gap + jnp.inf)
            turned = state._replace(point=point, sides=sides)
        if self.has_bundle:
            by_cuts, anew = bundle.doubt(self.model, state, tolerance)
            again = where(in_bundle, anew, again)
        return select(again, select(in_bundle, by_cuts, turned), state), again

    def duals(self, state: State) -> tuple[list[Dual], Array]:
        """The multipliers, and whether they account for every kink.

        An interior point leaves both slacks and multipliers off zero, each on its own scale.
        """
        regular = jnp.asarray(where(self._in_bundle(state), False, True))
        if self.newton is None:
            return unknown_duals(self.model.form), regular
        share = _SEPARATION_IF_SMALL if self.model.form.size <= SMALL else 1

        def dual(k: Kinks) -> Dual:
            separation = k.width
            if self.has_interior:
                separation = where(self._in_interior(state), share * k.scale, separation)
            return Dual(k.slope, k.width, k.scale, separation)

        return list(map(dual, state.kinks)), regular

    def row_slopes(self, state: State) -> Array:
        """Those of the constraints' rows in the certificate."""
        return branch(
            self._in_bundle(state),
            lambda: state.bundle.row_slopes,
            lambda: self.model.row_slopes(state.point.x, [k.slope for k in state.kinks]),
        )
