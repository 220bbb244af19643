import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxns._arrays import where
from jaxns._compat import equations


def test_where_has_the_values_and_types_of_jax_numpys():
    conditions = jnp.asarray(True), jnp.array([True, False]), jnp.array([[False], [True]])
    values = 0, np.inf, np.float32(2), jnp.int32(3), jnp.asarray(4.0), jnp.arange(2.0, dtype="f4")
    for condition, (yes, no) in itertools.product(conditions, itertools.permutations(values, 2)):
        found, expected = where(condition, yes, no), jnp.where(condition, yes, no)
        assert jax.typeof(found) == jax.typeof(expected)
        np.testing.assert_array_equal(found, expected)


def test_where_on_scalars_is_one_equation():
    traced = jax.make_jaxpr(lambda flag, a: where(flag, a, 0))(True, np.float32(1))
    assert len(list(equations(traced))) == 1
