"""The certified prox. Knows of no jaxpr and no outer method."""

from jaxns.inner.base import Box, Dual, Point, ProxProblem, Warm
from jaxns.inner.choice import Choice, suits_interior_steps
from jaxns.inner.prox import solve_prox
from jaxns.inner.routes import choose as choose_route
from jaxns.inner.sensitivity import Setting, tangents_of_minimum

__all__ = [
    "Box",
    "Choice",
    "Dual",
    "Point",
    "ProxProblem",
    "Setting",
    "Warm",
    "choose_route",
    "solve_prox",
    "suits_interior_steps",
    "tangents_of_minimum",
]
