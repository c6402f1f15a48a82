import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cubnet_jax._tracing import capture, compiling, lean_jit, search_jit


def traced(a):
    return capture(lambda values, x: [jnp.abs(values[0] * x).sum()], [a], 2, np.dtype(float))


@pytest.mark.parametrize("jit", [lean_jit, search_jit])
def test_the_options_give_way_to_transformations(jit):
    @jit(1)
    def scaled(function, factor):
        return factor * function(jnp.ones(2))[0]

    def value(a):
        return scaled(traced(a), 3)

    assert value(2.0) == jax.jit(value)(2.0) == jax.jit(lambda: value(2.0))() == 12
    assert jax.grad(value)(2.0) == 6


def test_options_that_xla_does_not_know_are_dropped(monkeypatch):
    monkeypatch.setattr(compiling, "_LEAN", (*compiling._LEAN, ("xla_cpu_removed_since", True)))
    assert lean_jit()(lambda function: function(jnp.ones(2))[0])(traced(2.0)) == 4


def test_the_options_that_xla_knows_are_kept(monkeypatch):
    known, given, jit = ("xla_backend_optimization_level", 0), [], jax.jit
    monkeypatch.setattr(compiling, "_LEAN", (("xla_cpu_removed_since", True), known))
    monkeypatch.setattr(jax, "jit", lambda f, **options: given.append(options.get("compiler_options")) or jit(f))
    lean_jit()(lambda x: x)(1.0)
    assert dict([known]) in given
