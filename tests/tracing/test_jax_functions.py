"""Every function and primitive that JAX lists, so that a new release cannot make a smooth one count as rough."""

import contextlib
import inspect
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.extend import core
from jax.scipy import special

from cubnet_jax._tracing import capture, layout, probed
from cubnet_jax._tracing.primitives import KINKED, SMOOTH


def names(*lines):
    return set(" ".join(lines).split())


# These may jump, or take no floats, or depend on their parameters.
OTHER_PRIMITIVES = names(
    "eq eq_to ne ge gt le le_to lt lt_to is_finite sign floor ceil round rem atan2 atan2pi",
    "argmax argmin sort top_k approx_top_k select_and_gather_add select_and_scatter select_and_scatter_add",
    "convert_element_type bitcast_convert_type reduce_precision pmax pmin ragged_all_to_all",
    "eig eigh hessenberg lu lu_pivots_to_permutation qr schur svd tridiagonal",
    "and or xor not clz mulhi population_count reduce_and reduce_or reduce_xor",
    "shift_left shift_right_arithmetic shift_right_logical",
    "after_all axis_index create_token iota rng_bit_generator rng_uniform",
)
ROUGH = {
    jnp: names(
        "abs absolute fabs amax amin max min maximum minimum fmax fmin minmax ptp hypot angle arctan2 atan2 unwrap",
        "all any allclose isclose array_equal array_equiv equal not_equal greater greater_equal less less_equal",
        "logical_and logical_not logical_or logical_xor count_nonzero isfinite isin isinf isnan isneginf isposinf",
        "argmax argmin argsort sort sort_complex median percentile quantile searchsorted digitize interp",
        "around round rint ceil floor trunc divmod floor_divide fmod mod remainder modf frexp spacing",
        "copysign sign signbit heaviside piecewise select histogram histogram2d histogram_bin_edges geomspace",
        "nan_to_num nanargmax nanargmin nancumprod nancumsum nanmax nanmean nanmedian nanmin nanpercentile nanprod",
        "nanquantile nanstd nansum nanvar roll unravel_index",
    ),
    jax.nn: names(
        "relu relu6 leaky_relu celu elu selu soft_sign sparse_plus sparse_sigmoid",
        "hard_sigmoid hard_silu hard_swish hard_tanh",
    ),
    # JAX cuts short the series of hyp1f1, hyp2f1 and kl_div, which shares its code with rel_entr.
    # The complex loggamma has a branch cut.
    special: names("comb factorial gammasgn i0e i1e hyp1f1 hyp2f1 kl_div rel_entr loggamma"),
}
NOT_MATHEMATICS = names("load save savez fromfile printoptions set_printoptions")
# The leading arguments of those whose branches are taken to join.
JOINED = {
    **dict.fromkeys(names("gamma logit erfcinv ndtri_exp entr i0 i1 dawsn wofz fresnel sici spence cosm1"), ()),
    **dict.fromkeys(names("poch boxcox boxcox1p gammaincinv gammainccinv owens_t"), (1.3,)),
    **dict.fromkeys(names("iv jn kn yn"), (3,)),
    "betaincinv": (1.3, 2.7),
}


def traced(f):
    return capture(lambda _, x: jax.tree.leaves(f(x)), [], 3, np.dtype(float))


def attempts(function):
    """The function of x in all its required arguments, or in all but a leading order."""
    required = 0
    with contextlib.suppress(ValueError):
        parameters = inspect.signature(function).parameters.values()
        required = sum(one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters)
    for count in [required] if required else [1, 2]:
        yield lambda x, count=count: function(*(x * (i + 1.0) for i in range(count)))
    if function.__module__.endswith("special"):
        yield partial(function, 2)


def test_every_primitive_of_lax_is_classed():
    found = {one.name for module in (lax, lax.linalg) for one in vars(module).values() if type(one) is core.Primitive}
    assert len(found) > 150
    assert found - SMOOTH - KINKED - OTHER_PRIMITIVES == set()


@pytest.mark.parametrize(("module", "least"), [(jnp, 200), (jax.nn, 25), (special, 45)])
def test_only_the_rough_functions_count_as_rough(module, least):
    smooth = {}
    for name, function in inspect.getmembers(module, callable):
        if name.startswith("_") or inspect.isclass(function) or name in NOT_MATHEMATICS:
            continue
        for f in attempts(function):
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):  # Many take no floats.
                smooth[name] = traced(f)
                break
    assert len(smooth) > least
    assert {name for name, one in smooth.items() if not one.program.smooth} == ROUGH[module] & set(smooth)
    assert [name for name in set(smooth) - ROUGH[module] if layout(smooth[name]).count] == []


def test_the_branches_of_special_functions_join():
    grid = np.concatenate([np.linspace(-12, 40, 2000), np.linspace(0.001, 0.999, 500)])
    for name in sorted(JOINED.keys() & dir(special)):
        exact = np.array(getattr(scipy.special, name)(*JOINED[name], grid))
        inside = np.isfinite(np.atleast_2d(exact)).all(0)
        found = jax.jit(partial(getattr(special, name), *JOINED[name]))(grid[inside])
        np.testing.assert_allclose(found, exact[..., inside], rtol=1e-11, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("f", [special.logit, special.gamma, special.dawsn, special.exp1, jnp.log2])
def test_a_smooth_function_hides_no_edge_around_it(f):
    assert traced(lambda x: f(jnp.floor(x))).program.may_jump
    assert layout(traced(lambda x: f(x) > 0.5)).count == 3
    assert not traced(lambda x: f(jnp.abs(x))).program.smooth


def test_the_poles_of_gamma_are_found_where_they_make_a_jump():
    assert not traced(special.gamma).program.singular
    assert layout(probed(traced(lambda x: jnp.arctan(special.gamma(x))))).count
