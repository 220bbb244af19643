"""Interior steps: they see every kink at once, so their number hardly grows with the model."""

from jaxns.inner.interior.hybrid import Hybrid
from jaxns.inner.interior.method import Interior, has_cones

__all__ = ["Hybrid", "Interior", "has_cones"]
