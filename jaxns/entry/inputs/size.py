"""Refuses a model that cannot fit in memory, before anything large is made for it."""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np

from jaxns import _hardware as hardware
from jaxns.kinks import Form, largest_value

# A solve holds at least so many arrays like its largest value, and so many like each site's kinks.
_FOR_LARGEST, _FOR_KINKS = 2, 10


def check(form: Form, *function: Any) -> None:
    """`form` is what `analyse` made of the `function`."""
    kinks = sum(math.prod(site.shape) for site in form.sites)
    needed = (_FOR_LARGEST * form.largest + _FOR_KINKS * kinks) * np.dtype(form.dtype).itemsize
    devices = jax.device_count() if form.is_spread else 1
    if needed > (memory := devices * hardware.capacity(hardware.default_device())):
        largest = largest_value(form, *function)
        raise MemoryError(
            f"Solving this model takes at least {needed / 1e9:,.1f} GB, and the device has "
            f"{memory / 1e9:,.1f} GB. Its largest value has shape {largest.shape}, and is made at "
            f"{largest.place}. Use a sample of those terms, or write f without listing them all."
        )
