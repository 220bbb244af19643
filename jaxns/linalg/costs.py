"""Rough prices of work, in seconds. Only their ratios matter."""

from __future__ import annotations

from typing import NamedTuple

from jaxns import _hardware as hardware


class Prices(NamedTuple):
    flop: float  # In a product of matrices.
    entry: float  # Reading, changing and writing one number.
    small_call: float  # The library's calls on one small matrix of a batch.
    launch: float = 0.0  # Starting a kernel, however little it does.
    wait: float = 0.0  # Showing the host the test of a loop.
    pivot: float = 0.0  # One column of a dense factorisation, for which all the later ones wait.


CPU = Prices(flop=2.5e-11, entry=1e-9, small_call=6e-7)
# From the published rates of a data-centre GPU in float64. None has been measured.
ACCELERATOR = Prices(flop=1e-13, entry=1e-11, small_call=1e-7, launch=4e-6, wait=2e-5, pivot=1e-6)


def current() -> Prices:
    """For one problem. Those that run in lock step share each delay."""
    if (device := hardware.current()).is_cpu:
        return CPU
    delays = "launch", "wait", "pivot"
    return ACCELERATOR._replace(**{k: getattr(ACCELERATOR, k) / device.problems for k in delays})
