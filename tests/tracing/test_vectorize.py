import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn


def with_reference(x):
    total = jax.new_ref(jnp.zeros_like(x[0]) * x[0])
    total[...] += jnp.sum(x)
    return total[...]


@pytest.mark.parametrize("f", [with_reference, jax.jit(with_reference)])
def test_what_the_fast_path_does_not_understand_goes_to_vmap(f):
    net = cn.sobol(3, 4)
    np.testing.assert_allclose(cn.average(f, net), cn.points(net).sum(1).mean())
