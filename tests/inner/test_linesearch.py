import jax
import jax.numpy as jnp
import pytest

from jaxns.inner.linesearch import line_search


@pytest.mark.parametrize(
    ("f", "low", "high", "most_trials"),
    [
        (lambda t: (t - 1) ** 2, 1, 1, 1),
        (lambda t: (t - 0.01) ** 2, 0.0099, 0.0101, 2),
        (lambda t: (t - 3) ** 2, 2.7, 3.3, 4),
        (lambda t: jnp.sqrt((t - 1e-6) ** 2 + 1e-16), 0.9e-6, 1.1e-6, 8),
        (lambda t: -4 * t - jnp.log(0.5 - t), 0.2, 0.3, 8),
        (lambda t: 1e20 + (t - 0.3) ** 2, 0.27, 0.33, 2),
    ],
    ids=[
        "exact",
        "overshoots",
        "falls short",
        "sharp kink",
        "NaN beyond",
        "values lost in rounding",
    ],
)
def test_line_search(f, low, high, most_trials):
    line = jax.value_and_grad(f)
    value, slope = line(jnp.zeros((), float))
    length, found, trials = line_search(
        line, value, slope, 1e-15 * jnp.abs(value), jnp.asarray(False)
    )
    assert found
    assert low <= length <= high
    assert trials <= most_trials


def test_line_search_that_finds_nothing_takes_no_step():
    zero = jnp.zeros((), float)
    length, found, _ = line_search(
        lambda t: (t * jnp.nan, t), zero, zero - 1, zero, jnp.asarray(False)
    )
    assert (length, found) == (0, False)
