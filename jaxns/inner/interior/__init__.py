"""Interior steps: they see every kink at once, so their number hardly grows with the model."""

from jaxns.inner.interior import crossover, handover
from jaxns.inner.interior.crossover import Crossover
from jaxns.inner.interior.handover import Handover
from jaxns.inner.interior.method import Interior, has_cones

__all__ = ["Crossover", "Handover", "Interior", "crossover", "handover", "has_cones"]
