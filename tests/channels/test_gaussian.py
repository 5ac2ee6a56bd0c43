import jax
import numpy as np
import pytest

from semosd_jax.channels import gaussian

KEYS = {
    "typed": jax.random.key,
    "raw": jax.random.PRNGKey,
    "other generator": lambda seed: jax.random.key(seed, impl="rbg"),
}


def assert_as_jax(make_key, shape):
    keys = jax.random.split(make_key(7), 64)
    ours, theirs = (
        jax.jit(jax.vmap(lambda key, draw=draw: draw(key, shape)))(keys)
        for draw in (gaussian.normal, lambda key, shape: jax.random.normal(key, shape, "float32"))
    )
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("shape", [(), (0, 4), (3, 127)])
def test_draws_what_jax_draws(shape):
    assert_as_jax(KEYS["typed"], shape)


@pytest.mark.parametrize("kind", ["raw", "other generator"])
def test_follows_the_kind_of_key(kind):
    assert_as_jax(KEYS[kind], (9,))


def test_follows_jaxs_older_way_to_count():
    with jax.threefry_partitionable(False):
        assert_as_jax(KEYS["typed"], (9,))
