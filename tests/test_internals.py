"""JAX's private parts are used in one module, and a JAX without them still solves."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxns

WITHOUT = """
import pkgutil, re, sys
import jax, jax.numpy as jnp, numpy as np
from jax.experimental.sparse import BCOO

resolve, hidden = pkgutil.resolve_name, []

def lacking(name):
    if re.search(sys.argv[1], name):
        hidden.append(name)
        raise AttributeError(name)
    return resolve(name)

pkgutil.resolve_name = lacking
import jaxns
assert hidden

y, eye = np.linspace(-3, 3, 200), BCOO.fromdense(jnp.eye(200))
f = lambda x, y: jnp.sum((eye @ x - y) ** 2) / 2 + jnp.abs(x).sum()
solve = lambda y: jaxns.solve(f, np.zeros(200), args=(y,)).x
exact = np.sign(y) * np.maximum(np.abs(y) - 1, 0)
np.testing.assert_allclose(solve(y), exact, atol=1e-4)
x, change = jax.jvp(jax.vmap(solve, axis_name="i"), (y[None],), (np.ones((1, 200)),))
np.testing.assert_allclose(change[0], exact != 0, atol=1e-6)
assert "abs" in str(jaxns.explain(f, np.zeros(200), args=(y,)))
"""


def test_only_one_module_names_them():
    files = Path(jaxns.__file__).parent.rglob("*.py")
    private = re.compile(r"jax\._src|jax\.interpreters|from jax import .*\b(_src|interpreters)\b")
    assert [f.name for f in files if private.search(f.read_text("utf-8"))] == ["_internals.py"]


@pytest.mark.slow
@pytest.mark.parametrize("names", [r"jax\._src", r"^jax\."])
def test_a_jax_that_lacks_them_still_solves_batches_and_differentiates(names, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    subprocess.run([sys.executable, "-c", WITHOUT, names], check=True, timeout=300)
