"""Runs a jaxpr with NumPy, so that nothing waits for XLA. Knows nothing of optimisation.

`graph` flattens a jaxpr, and `block` writes that out as a Python function, one call for each
equation. `rules` supply the calls, and `control` the loops and branches. Whatever has no rule is
run by JAX. `meter` counts what all this costs beyond XLA, and foresees the cost of compiling.
"""

from jaxns.interpreter import rules
from jaxns.interpreter.control import Interpreter, evaluate
from jaxns.interpreter.kernel import BYTE, CALL, Kernel, Signature, Type, rule
from jaxns.interpreter.meter import COMPILED_SIZE, OverBudget, compile_seconds, compiled_size
from jaxns.interpreter.workspace import from_workspace, workspace

__all__ = [
    "BYTE",
    "CALL",
    "COMPILED_SIZE",
    "Interpreter",
    "Kernel",
    "OverBudget",
    "Signature",
    "Type",
    "compile_seconds",
    "compiled_size",
    "evaluate",
    "from_workspace",
    "rule",
    "rules",
    "workspace",
]
