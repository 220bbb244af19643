"""Interior steps: they see every kink at once, so their number hardly grows with the model."""

from jaxns.inner.interior.equations import Equations
from jaxns.inner.interior.path import PassStart, has_cones
from jaxns.inner.interior.steps import blank_path, followed, review, start, step, with_arguments

__all__ = [
    "Equations",
    "PassStart",
    "blank_path",
    "followed",
    "has_cones",
    "review",
    "start",
    "step",
    "with_arguments",
]
