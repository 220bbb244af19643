"""One live line on stderr, written from inside the compiled loop."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxns.inner import Point

# A batch of thousands reports far faster than a terminal or a notebook can show.
_SECONDS_BETWEEN_LINES = 0.1


class _Line:
    def __init__(self) -> None:
        self._shown_at = -float("inf")
        self._text = ""

    def update(self, step: Array, fun: Array, bound: Array) -> None:
        self._text = (
            f"step {max(int(step), 0):5d}   f = {float(fun):< 18.10g} bound = {float(bound):.1e}"
        )
        if time.monotonic() - self._shown_at >= _SECONDS_BETWEEN_LINES:
            self._shown_at = time.monotonic()
            print(f"\r{self._text}", end="", file=sys.stderr, flush=True)

    def close(self, _: Array | None = None) -> None:
        if self._text:
            print(f"\r{self._text}", file=sys.stderr, flush=True)
        self._shown_at, self._text = -float("inf"), ""


def _once_for_a_batch(callback: Callable[..., None]) -> Callable[..., Any]:
    """Under `vmap`, shows the largest of each figure, and does not call once for each problem."""

    @jax.custom_batching.custom_vmap
    def show(*figures: Array) -> tuple[()]:
        jax.debug.callback(callback, *figures)
        return ()

    @show.def_vmap
    def _(size: int, batched: list[bool], *figures: Array) -> Any:
        return show(*map(jnp.nanmax, figures)), ()

    return show


_line = _Line()
_update, _close = _once_for_a_batch(_line.update), _once_for_a_batch(_line.close)


def report(step: Array, best: Point) -> None:
    _update(step, best.fun, best.bound)


def finish(step: Array) -> None:
    """Ends the line, once `step` is known."""
    _close(step)


def finish_now() -> None:
    """Ends the line of a solve that Python has waited for."""
    jax.effects_barrier()
    _line.close()
