"""From a function to a model that can be smoothed and certified. Knows of no solver.

`reading` turns a trace into a `graph`, and `rewriting` gives each kink one of the `rules`.
`structure` finds its sparsity. A `form` holds all that, and `evaluation` runs it on numbers.
"""

from jaxns.kinks.diagnosis import Diagnosis, Finding, diagnose, largest_value
from jaxns.kinks.evaluation.model import Linearisation, Model, Traced
from jaxns.kinks.evaluation.penalty import Weights, joined, rows_of
from jaxns.kinks.evaluation.smoothing import Either, Quadratic, Smoothing, projected
from jaxns.kinks.form import SMALL, Form, analyse
from jaxns.kinks.interpret import FREE, Held, Site
from jaxns.kinks.reading.trace import kink
from jaxns.kinks.restriction import Restriction, restrict
from jaxns.kinks.rules.basic import Rule
from jaxns.kinks.rules.limits import Limit, at_cap, cap, surplus
from jaxns.kinks.structure.blocks import Blocks, blocks
from jaxns.kinks.structure.chain import Chain
from jaxns.kinks.structure.elements import Elements, elements
from jaxns.kinks.structure.hessian import Structure

__all__ = [
    "FREE",
    "SMALL",
    "Blocks",
    "Chain",
    "Diagnosis",
    "Either",
    "Elements",
    "Finding",
    "Form",
    "Held",
    "Limit",
    "Linearisation",
    "Model",
    "Quadratic",
    "Restriction",
    "Rule",
    "Site",
    "Smoothing",
    "Structure",
    "Traced",
    "Weights",
    "analyse",
    "blocks",
    "at_cap",
    "cap",
    "diagnose",
    "elements",
    "joined",
    "kink",
    "largest_value",
    "projected",
    "restrict",
    "rows_of",
    "surplus",
]
