"""Nonsmooth minimisation in JAX, with a certificate.

>>> result = jaxns.solve(lambda x: jnp.max(jnp.abs(x - 3)), jnp.zeros(2))
>>> print(result.success, np.round(result.x.tolist(), 3))
True [3. 3.]
"""

from jaxns import methods, plot, problems
from jaxns._history import History
from jaxns._result import Certificate, Prox, Result
from jaxns._status import Status
from jaxns.entry import Constraint, composite, envelope, explain, oracle, prox, solve

__version__ = "0.1.0"
__all__ = [
    "Certificate",
    "Constraint",
    "History",
    "Prox",
    "Result",
    "Status",
    "composite",
    "envelope",
    "explain",
    "methods",
    "oracle",
    "plot",
    "problems",
    "prox",
    "solve",
]
