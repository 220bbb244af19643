"""Interior steps: they see every kink at once, so their number hardly grows with the model."""

from jaxns.inner.interior.equations import Equations
from jaxns.inner.interior.path import has_cones
from jaxns.inner.interior.steps import blank_path, review, start, step, with_arguments

__all__ = [
    "Equations",
    "blank_path",
    "has_cones",
    "review",
    "start",
    "step",
    "with_arguments",
]
