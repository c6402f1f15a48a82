import jax
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._engine.edges.outer import rotation_apart
from cubnet_jax._engine.integrand import trace
from cubnet_jax._engine.pullback import mapped
from cubnet_jax._maps.cut import Cut
from cubnet_jax._maps.rotation import Rotation


@pytest.mark.parametrize("log", [False, True])
def test_a_rotation_apart_gives_the_same_leaves(log):
    seen = []

    def block(base, maps, x):
        seen.append(len(maps))
        return jax.jit(jax.vmap(mapped(base, maps), -1, -1))(x.reshape(2, -1))

    base = trace(lambda z: z * z[0] + z[1], 2, np.dtype(float), (), cn.Normal(), log)
    maps = (
        Cut([[True]], [False], [0.3], 2, (1, 1)),
        Rotation.onto(np.array([[0.6], [0.8]]))._replace(widths=np.array([1.3, 1])),
    )
    x = np.random.default_rng(0).normal(size=(2, 3, 4))
    np.testing.assert_allclose(rotation_apart(block)(base, maps, x), block(base, maps, x), rtol=1e-12)
    assert seen == [1, 2]
