"""The certified prox. Knows of no jaxpr and no outer method."""

from jaxns.inner.base import Box, Dual, Point, ProxProblem, Warm
from jaxns.inner.choice import Choice
from jaxns.inner.polish import MAX_PASSES, find_active_set
from jaxns.inner.prox import solve_prox
from jaxns.inner.routes import choose as choose_route
from jaxns.inner.sensitivity import Setting, tangents_of_minimum
from jaxns.inner.terms import Terms

__all__ = [
    "MAX_PASSES",
    "Box",
    "Choice",
    "Dual",
    "Point",
    "ProxProblem",
    "Setting",
    "Terms",
    "Warm",
    "choose_route",
    "find_active_set",
    "solve_prox",
    "tangents_of_minimum",
]
