"""Nonsmooth minimisation in JAX, with a certificate.

>>> result = jaxns.solve(lambda x: jnp.max(jnp.abs(x - 3)), jnp.zeros(2))
>>> print(result.success, np.round(result.x.tolist(), 3))
True [3. 3.]
"""

from jaxns import methods, problems
from jaxns._constraints import Constraint
from jaxns._explain import explain
from jaxns._objectives import composite, oracle
from jaxns._prox import envelope, prox
from jaxns._result import Certificate, Prox, Result
from jaxns._solve import solve
from jaxns.methods._history import History
from jaxns.methods._stopping import Status

from jaxns import plot  # isort: skip  # It is built on the names above.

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
