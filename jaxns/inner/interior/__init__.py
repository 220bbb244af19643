"""Interior steps: they see every kink at once, so their number hardly grows with the model."""

from jaxns.inner.interior.method import Interior, State, applies

__all__ = ["Interior", "State", "applies"]
