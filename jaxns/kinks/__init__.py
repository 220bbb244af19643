"""From a function to a model that can be smoothed and certified. Knows of no solver."""

from jaxns.kinks.form import SMALL, Form, analyse
from jaxns.kinks.interpret import FREE, Held, Site
from jaxns.kinks.model import Model, Traced
from jaxns.kinks.smoothing import Quadratic, Reading, Smoothing
from jaxns.kinks.structure.hessian import Structure
from jaxns.kinks.trace import no_variance_check, quick_jit, standard_semantics

__all__ = [
    "FREE",
    "SMALL",
    "Form",
    "Held",
    "Quadratic",
    "Structure",
    "Model",
    "Reading",
    "Site",
    "Smoothing",
    "Traced",
    "analyse",
    "no_variance_check",
    "quick_jit",
    "standard_semantics",
]
