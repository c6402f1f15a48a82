"""Blocks keep to an accelerator's memory. Its code paths are compiled for the CPU here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from tools import compile_for_gpu as rules

import cubnet_jax as cn
from cubnet_jax._engine.sums import blocks
from cubnet_jax._maps.axes import KNOTS, Axes
from cubnet_jax._maps.cascade import Cascade
from cubnet_jax._maps.faces import Faces
from cubnet_jax._maps.lattice import Lattice
from cubnet_jax._maps.learnt import EdgeMap, Map
from cubnet_jax._maps.split import Split
from cubnet_jax._maps.transport import Bend, Transport

DIM, BUDGET = rules.DIM, 2**26
FACES = Faces._build(gaps=np.full((2, DIM), 1e-16), singular=np.ones((2, DIM), bool))
LATTICE = Lattice._build(steps=np.arange(DIM, dtype=np.uint32), size=np.uint32(2**17), widths=np.ones(DIM))
MAPS = [
    *(rule().maps for rule in (rules.polar, rules.mixture, rules.strata, rules.cut, rules.rays)),
    (Axes._build(levels=np.tile(KNOTS, (DIM, 1))),),
    (Cascade._build(owners=np.zeros(1, np.int32), inner=np.ones(1), count=1, steps=2),),
    (Split(np.eye(1, DIM)[0] - 1, 1),),
    (Transport.of(np.zeros(DIM), np.eye(DIM), np.ones(DIM), Bend.identity(DIM)),),
    (FACES,),
    (LATTICE,),
]


@pytest.fixture(autouse=True)
def _small_accelerator(monkeypatch):
    monkeypatch.setattr(blocks, "platform", lambda mesh: "gpu")
    monkeypatch.setattr(blocks, "reported_bytes", lambda mesh: 4 * BUDGET)


def peak(f, maps=(), measure=None):
    def values(key, a):
        return cn.integrate(f, rules.plain()._replace(maps=maps), key=key, args=(a,), measure=measure).value

    return jax.jit(values).lower(jax.random.key(0), rules.WEIGHTS).compile().memory_analysis().temp_size_in_bytes


def test_no_kind_of_map_is_left_out():
    assert {type(one) for maps in MAPS for one in maps} == {
        kind for kind in (*Map.__subclasses__(), *EdgeMap.__subclasses__()) if kind.__module__.startswith("cubnet_jax")
    } - {EdgeMap}


@pytest.mark.parametrize(
    "maps",
    [MAPS[0], *(pytest.param(maps, marks=pytest.mark.slow) for maps in MAPS[1:])],
    ids=lambda maps: type(maps[-1]).__name__,
)
def test_maps(maps):
    assert BUDGET / 64 < peak(rules.kinked, maps, cn.Normal()) < BUDGET


def test_tables_of_quantiles():
    assert BUDGET / 64 < peak(rules.exponential, (), cn.Marginals(stats.gamma(2.0))) < BUDGET


def test_a_gradient_through_a_scan():
    def gradient(key, a):
        return jax.grad(lambda a: cn.integrate(rules.stepped, rules.plain(dim=4), key=key, args=(a,)).value)(a)

    compiled = jax.jit(gradient).lower(jax.random.key(0), rules.WEIGHTS).compile()
    assert BUDGET / 64 < compiled.memory_analysis().temp_size_in_bytes < BUDGET


def test_many_arrays_at_once():
    def f(x, a):
        arrays = [jnp.sin(k * x) for k in range(1, 25)]
        return sum(jax.lax.fori_loop(0, 3, lambda _, ys: [jnp.cos(y + ys[0].sum()) for y in ys], arrays)) @ a

    assert BUDGET / 64 < peak(f) < BUDGET
