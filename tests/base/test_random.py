import re

import jax
import numpy as np

from cubnet_jax._base import random


def derived(key):
    return jax.random.key_data(random.split(random.child(random.child(key, 0), 1), 32))


def test_keys_on_the_device_are_those_on_the_host(key):
    data = random.host_child(random.host_child(np.asarray(jax.random.key_data(key)), 0), 1)
    np.testing.assert_array_equal(jax.jit(derived)(key), random.split(data, 32))


def test_no_kernel_holds_a_long_chain_of_hashes(key):
    """The time that XLA takes to emit one grows exponentially with its length. A round has three shifts."""
    computations = re.split(r"\n}\n", jax.jit(derived).lower(key).compile().as_text())
    assert 0 < max(text.count(" shift-right-logical(") for text in computations) <= 9
