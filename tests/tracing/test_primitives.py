import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from cubnet_jax._base.normal import normal_cdf, normal_quantile
from cubnet_jax._tracing import capture, layout
from cubnet_jax._tracing.primitives import JUMP, KINK, KINKED, NONE, SMOOTH, roughness

# It has a point to either side of each whole number.
GRID = np.arange(-2.5, 2.5, 2.0**-10) + 2.0**-11.5


def program(f):
    return capture(lambda _, x: jax.tree.leaves(f(x)), [], 4, np.dtype(float)).program


def entrywise():
    """Each of JAX's primitives that maps floats entry by entry, in each of its operands."""
    found = [*vars(lax).values(), *vars(core.primitives).values()]
    for primitive in sorted({one for one in found if isinstance(one, core.Primitive)}, key=str):
        named = getattr(lax, primitive.name, None)
        for count, moving in [(n, i) for n in (1, 2, 3) for i in range(n)] * callable(named):

            def f(x, count=count, moving=moving, named=named):
                return named(*(x if i == moving else jnp.full_like(x, 0.3 + 0.2 * i) for i in range(count)))

            try:
                jaxpr = jax.make_jaxpr(f)(GRID[0])
            except Exception:
                continue
            last = jaxpr.eqns[-1] if jaxpr.eqns else None
            if last and last.primitive is primitive and [getattr(y, "shape", None) for y in jaxpr.out_avals] == [()]:
                yield last, f


def measured(y):
    """A difference of a smooth function is near those a few points away. At a jump or a kink it is not."""
    y = np.where(np.abs(y) < 1e2, y.real.astype(float), np.nan)  # Poles are left out.
    for order, degree in ((1, JUMP), (2, KINK)):
        steps = np.abs(np.diff(y, order))
        around = np.lib.stride_tricks.sliding_window_view(steps, 9)
        if (around[:, 4] > 100 * np.maximum(around[:, 0], around[:, 8]) + 1e-6).any():
            return degree
    return NONE


def test_no_primitive_of_jax_is_rougher_than_it_is_listed():
    eqns, functions = zip(*entrywise(), strict=True)
    values = jax.jit(lambda x: [f(x) for f in functions])(GRID)
    seen = {}
    for eqn, y in zip(eqns, values, strict=True):
        degree = measured(np.asarray(y))
        assert degree <= roughness(eqn), eqn.primitive
        seen[eqn.primitive.name] = max(degree, seen.get(eqn.primitive.name, NONE))
    assert (seen["floor"], seen["sign"], seen["gt"], seen["max"], seen["erf"]) == (JUMP, JUMP, JUMP, KINK, NONE)
    assert len(seen) > 50


def test_every_unlisted_primitive_may_jump():
    (eqn,) = jax.make_jaxpr(lax.sin)(1.0).eqns
    # Whether these are rough depends on their parameters, which the next test covers.
    special = {"convert_element_type", "reduce_precision", "sort", "svd"}
    found = [*vars(lax).values(), *vars(lax.linalg).values(), *vars(core.primitives).values()]
    others = {one for one in found if isinstance(one, core.Primitive) and one.name not in SMOOTH | KINKED | special}
    assert {roughness(eqn.replace(primitive=one)) for one in others} == {JUMP}

    new = core.Primitive("from_a_later_release")
    new.def_abstract_eval(lambda x: x)
    traced = capture(lambda a, x: [new.bind(x - a[0])], [0.3], 4, np.dtype(float))
    assert traced.program.may_jump
    assert [(group.jumps, group.inputs) for group in layout(traced).hidden] == [(True, {0})]


def matrix(x):
    return jnp.outer(x, x) + jnp.eye(4)


DEGREES = {
    "copysign": (lambda x: jnp.copysign(1, x), JUMP),
    "signbit": (jnp.signbit, JUMP),
    "isfinite": (lambda x: jnp.isfinite(jnp.log(x)), JUMP),
    "truncation": (lambda x: x.astype(int), JUMP),
    "few digits": (lambda x: lax.reduce_precision(x, 5, 2), JUMP),
    "argsort": (jnp.argsort, JUMP),
    "complex root": (lambda x: jnp.sqrt(lax.complex(x, x[::-1])), JUMP),
    "eigenvectors": (lambda x: jnp.linalg.eigh(matrix(x))[1], JUMP),
    "eigenvalues": (lambda x: jnp.linalg.eigvalsh(matrix(x)), KINK),
    "singular values": (lambda x: jnp.linalg.svd(matrix(x), compute_uv=False), KINK),
    "pool": (lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (2,), (1,), "VALID"), KINK),
    "solve": (lambda x: jnp.linalg.solve(matrix(x), x), NONE),
    "cholesky": (lambda x: jnp.linalg.cholesky(matrix(x)), NONE),
    "narrowing": (lambda x: x.astype(jnp.float32), NONE),
    "the library's own": (jax.vmap(lambda x: normal_quantile(normal_cdf(x))), NONE),
    "its derivative": (jax.jacfwd(lambda x: normal_quantile(normal_cdf(x))), NONE),
}


@pytest.mark.parametrize("name", DEGREES)
def test_degrees_of_roughness(name):
    f, degree = DEGREES[name]
    found = program(f)
    assert (found.may_jump, found.smooth) == (degree == JUMP, degree == NONE)


@pytest.mark.parametrize("name", ["normal_cdf", "normal_quantile", "smooth_lookup", "declared_smooth"])
def test_the_name_of_a_jitted_function_is_not_trusted(name):
    def step(x):
        return jnp.where(x > 0.5, 1.0, 0.0)

    step.__name__ = step.__qualname__ = name
    assert program(jax.jit(step)).may_jump
