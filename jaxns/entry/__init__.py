"""The entry points. They check input, cache, batch and differentiate, and know no method."""

from jaxns._result import Result
from jaxns.entry.explain import explain
from jaxns.entry.inputs.constraints import Constraint
from jaxns.entry.objectives import composite, oracle
from jaxns.entry.prox import envelope, prox
from jaxns.entry.solve import solve

__all__ = ["Constraint", "Result", "composite", "envelope", "explain", "oracle", "prox", "solve"]
