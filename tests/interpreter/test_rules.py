"""Each rule against XLA."""

import jax
import numpy as np
import pytest
from jax.extend.core import primitives

from jaxns._compat import equations
from jaxns.interpreter import Interpreter
from jaxns.interpreter.kernel import RULES
from tests.interpreter.cases import CASES


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", CASES)
def test_numpy_agrees_with_xla(name, dtype):
    pairs = CASES[name](np.random.default_rng(0), dtype)
    for number, (function, operands) in enumerate(pairs):
        traced, before = jax.jit(function).trace(*operands), [np.array(a) for a in operands]
        interpreter = Interpreter(traced.jaxpr)
        found = interpreter(operands)
        assert interpreter.compiled_size == 0, f"Program {number} was left to JAX."
        expected = jax.tree.leaves_with_path(traced.lower().compile()(*operands))
        for ours, (path, theirs) in zip(found, expected, strict=True):
            where = f"Program {number}, result {jax.tree_util.keystr(path)}"
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), where
            if ours.dtype.kind in "fc":
                eps = max(np.finfo(dtype).eps, np.finfo(ours.dtype).eps)
                cancels = name in ("complex_numbers", "factorisations")
                least = 50 * eps if cancels else np.finfo(ours.dtype).tiny  # XLA has no subnormals.
                np.testing.assert_allclose(ours, theirs, 16 * eps, least, err_msg=where)
            else:
                np.testing.assert_array_equal(ours, theirs, where)
        jax.tree.map(np.testing.assert_array_equal, operands, before)


def test_every_rule_has_a_case():
    """Routines are in `tests/linalg`. A name may belong to another version of JAX."""
    pairs = (pair for case in CASES.values() for pair in case(np.random.default_rng(0), "float64"))
    seen = {e.primitive.name for f, given in pairs for e in equations(jax.make_jaxpr(f)(*given))}
    existing = {getattr(p, "name", None) for m in (jax.lax, primitives) for p in vars(m).values()}
    assert len(RULES.keys() & existing) > 90
    assert (RULES.keys() & existing) - seen == set()
