"""From a function to a model that can be smoothed and certified. Knows of no solver."""

from jaxns.kinks.form import SMALL, Form, analyse
from jaxns.kinks.interpret import FREE, Held, Site
from jaxns.kinks.limits import Limit, Weights
from jaxns.kinks.model import Model, Traced
from jaxns.kinks.smoothing import Quadratic, Reading, Smoothing, projected
from jaxns.kinks.structure.hessian import Structure
from jaxns.kinks.trace import kink

__all__ = [
    "FREE",
    "SMALL",
    "Form",
    "Held",
    "Quadratic",
    "Structure",
    "Limit",
    "Model",
    "Reading",
    "Site",
    "Smoothing",
    "Traced",
    "Weights",
    "analyse",
    "kink",
    "projected",
]
