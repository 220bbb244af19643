import jax
import numpy as np
import pytest

from jaxns.linalg.sorting import sort
from tests.helpers import BOTH_WAYS


@BOTH_WAYS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_of_every_sign_and_size_are_sorted(dtype, way):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    a = (rng.normal(size=(3, 2, 40)) * 10.0 ** rng.integers(-30, 30, (3, 2, 40))).astype(dtype)
    a[..., :9] = 0.0, -0.0, np.inf, -np.inf, info.max, info.min, -info.tiny, -1, -1
    np.testing.assert_array_equal(way(jax.vmap(sort))(a), np.sort(a), strict=True)


@pytest.mark.usefixtures("accelerator_path")
def test_an_accelerators_sort():
    a = np.random.default_rng(0).normal(size=(3, 40))
    np.testing.assert_array_equal(jax.jit(sort)(a), np.sort(a))
