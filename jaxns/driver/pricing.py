"""What the kinks outside a working set are worth: the rows of tall data, or variables of wide."""

from __future__ import annotations

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxns._arrays import clip, where
from jaxns.driver.task import Task
from jaxns.kinks import Restriction
from jaxns.linalg.indexing import take

# A variable stays in the set if its slope is within this of the edge of C.
_EDGE = 0.01
# The set is full if this share of it stays.
_FULL = 0.9


class Prices(NamedTuple):
    slopes: Array  # Those that the site's kinks have, if they are left out.
    scores: Array  # The kinks with the highest make up the next working set...
    is_sample: Array  # ...unless that is of random rows, which stand for all the others.


class Review(NamedTuple):
    """Of the kinks that a round left out."""

    settled: Array  # A small bound then means success.
    hopeful: Array  # Another round may bring that.
    is_sample: Array  # It is to be on a sample.


class Pricing(abc.ABC):
    def __init__(self, task: Task, cut: Restriction) -> None:
        self.task, self.cut, self.site = task, cut, task.model.form.sites[cut.site]
        self.centres = [site.rule.centre(site.shape, site.dtype) for site in task.model.form.sites]

    def replaced(self, parts: list[Any], own: Any) -> list[Any]:
        """One part for each site, with `own` for the one that is cut."""
        return [own if i == self.cut.site else part for i, part in enumerate(parts)]

    @abc.abstractmethod
    def first(self, x: Array) -> tuple[Prices, Any]:
        """And whether the model allows a working set."""

    @abc.abstractmethod
    def after(
        self, old: Prices, x: Array, chosen: Array, slopes: list[Array]
    ) -> tuple[Prices, Array]:
        """A round that found x and these slopes; and the other kinks' slopes in its proof."""

    @abc.abstractmethod
    def review(
        self, old: Prices, new: Prices, chosen: Array, sound: Array, fell: Array, first: Array
    ) -> Review:
        """Given whether the round was `sound`, whether f `fell`, and whether it was the `first`."""


class Rows(Pricing):
    """A row scores by its nearness to its kink."""

    def __init__(self, task: Task, cut: Restriction, units: Array) -> None:
        super().__init__(task, cut)
        self._norms = cut.row_norms(task.model, units)

    def _prices(self, x: Array, is_sample: Array) -> Prices:
        a = self.task.model.arguments(x)[self.cut.site]
        distances = where(self._norms > 0, jnp.abs(a) / self._norms, jnp.inf)
        return Prices(self.site.rule.slope(a), -distances.astype(jnp.float32), is_sample)

    def first(self, x: Array) -> tuple[Prices, Any]:
        return self._prices(x, jnp.asarray(self.task.warm is None)), True

    def after(
        self, old: Prices, x: Array, chosen: Array, slopes: list[Array]
    ) -> tuple[Prices, Array]:
        """The rows that were left out had the slopes of the old point."""
        return self._prices(x, old.is_sample), old.slopes

    def review(
        self, old: Prices, new: Prices, chosen: Array, sound: Array, fell: Array, first: Array
    ) -> Review:
        """A warm start that was too far off begins again with a sample."""
        is_sample = first & ~(old.is_sample | fell)
        return Review(~old.is_sample, fell | is_sample | (old.is_sample & sound), is_sample)


class Variables(Pricing):
    """A variable scores by its gradient, beside its kink's weight. Those off zero stay."""

    def __init__(self, task: Task, cut: Restriction, x: Array) -> None:
        super().__init__(task, cut)
        assert cut.pinned is not None
        ones = self.replaced(self.centres, jnp.ones(self.site.shape, self.site.dtype))
        moved = jax.jvp(lambda s: task.model.stationarity(x, s)[0], (self.centres,), (ones,))
        self._pinned, self._weights = cut.pinned, take(moved[1], cut.pinned)

    def _prices(self, x: Array, slopes: list[Array], stays: Array) -> Prices:
        others = self.replaced(slopes, self.centres[self.cut.site])
        downhill = -self.task.model.linearise(x, others).gradient
        pull = take(where(self.task.box.blocks(x, downhill), 0, downhill), self._pinned)
        wanted = where(pull == 0, 0, pull / self._weights).astype(self.site.dtype)
        scores = where(stays, jnp.inf, jnp.abs(wanted)).astype(jnp.float32)
        return Prices(clip(wanted, -1, 1), scores, jnp.asarray(False))

    def first(self, x: Array) -> tuple[Prices, Any]:
        task, pinned = self.task, self._pinned
        given = zip(task.warm.slopes if task.warm else self.centres, self.centres, strict=True)
        known = [
            where(jnp.isfinite(slope), slope, 0).astype(centre.dtype) for slope, centre in given
        ]
        may_be_zero = jnp.all(take(task.box.clip(jnp.zeros_like(x)), pinned) == 0)
        return self._prices(x, known, take(x, pinned) != 0), may_be_zero

    def after(
        self, old: Prices, x: Array, chosen: Array, slopes: list[Array]
    ) -> tuple[Prices, Array]:
        stays = jnp.abs(slopes[self.cut.site]) > 1 - _EDGE
        new = self._prices(x, slopes, jnp.zeros(self.site.shape, bool).at[chosen].set(stays))
        return new, new.slopes

    def review(
        self, old: Prices, new: Prices, chosen: Array, sound: Array, fell: Array, first: Array
    ) -> Review:
        """However gently f falls along a variable that was left out, it may go on for long."""
        settled = jnp.all(jnp.abs(new.slopes.at[chosen].set(0)) < 1)
        has_room = jnp.sum(take(new.scores, chosen) == jnp.inf) < _FULL * self.cut.capacity
        return Review(settled, (fell | (first & sound)) & has_room, new.is_sample)
