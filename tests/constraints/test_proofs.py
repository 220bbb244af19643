"""The checks behind a verdict, at points that a solve reaches only by chance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxns import Constraint
from jaxns.driver.proofs import cleaned
from jaxns.entry.inputs.layout import flatten
from jaxns.entry.inputs.modelling import model_of
from jaxns.inner.base import Box
from jaxns.kinks import Model


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
@pytest.mark.parametrize("dtype, far", [("float64", 1e20), ("float32", 1e12)])
def test_a_ray_keeps_the_rows_that_it_leaves_alone_in_any_units(dtype, far, size):
    with jax.enable_x64(dtype == "float64"):
        base, rule = size * jnp.array([0.5, 1, 2]), Constraint(lambda x: x[2] - 2 * x[1], 0, 0)
        found = model_of(lambda x: -x[0], flatten(base, "x0")[0], (), constraints=rule)
        x, units = size * jnp.array([far, 1, 1.9]), jnp.full(3, size * far / 1e4)
        model = Model.of(found.form, found.numbers)
        end = cleaned(model, Box(), x, units, base, jnp.zeros(()))
    assert not end.violated.any()
    np.testing.assert_array_equal(end.x, np.r_[x[0], base[1:]])
