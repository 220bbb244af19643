"""Interior steps: they see every kink at once, so their number hardly grows with the model."""

from jaxns.inner.interior.handover import Handover, State
from jaxns.inner.interior.method import Interior, has_cones

__all__ = ["Handover", "Interior", "State", "has_cones"]
