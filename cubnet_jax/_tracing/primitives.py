"""Which primitives are smooth. One that is not listed as smooth may jump, so a new one is safe from the start."""

from typing import Any

import jax.numpy as jnp

from .jaxprs import jax_callers


def _names(*lines: str) -> frozenset[str]:
    return frozenset(" ".join(lines).split())


# Smooth for real operands, and with a branch cut for complex ones: on the real axis, or on the imaginary one.
CUT_ALONG_REAL = _names("log log2 log1p log2p1 sqrt rsqrt cbrt pow asin asinpi acos acospi acosh atanh")
CUT_ALONG_IMAGINARY = _names("atan atanpi asinh")
# Smooth in their inexact operands wherever they are finite, but for rounding. Indices are no such operands.
SMOOTH = (CUT_ALONG_REAL | CUT_ALONG_IMAGINARY) | _names(
    "add add_any sub neg mul div fma fmuladd complex real imag conj nextafter",
    "square one_minus_square integer_pow polynomial",
    "exp exp2 expm1 exp2m1 logistic sin sinpi cos cospi tan tanpi sinh cosh tanh erf erfc erf_inv",
    "lgamma digamma polygamma zeta igamma igammac igamma_grad_a regularized_incomplete_beta",
    "reduce_sum reduce_prod reduce_window_sum cumsum cumprod cumlogsumexp",
    "dot_general ragged_dot_general conv_general_dilated fft symmetric_product",
    "cholesky cholesky_update triangular_solve tridiagonal_solve householder_product ormqr",
    # These move entries.
    "select_n broadcast_in_dim broadcast_to reshape squeeze transpose rev slice dynamic_slice dynamic_update_slice",
    "concatenate stack unstack split pad tile gather scatter scatter-add scatter-sub scatter-mul",
    "copy device_put stop_gradient name stage optimization_barrier sharding_constraint layout_constraint reshard",
    "zeros_like pvary psum psum_invariant all_gather all_to_all ppermute debug_callback debug_print check dce_sink",
    "new_ref get swap addupdate freeze free_ref",
    # So do these, in the loops of Equinox and diffrax.
    "select_if_vmap maybe_set nonbatchable nontraceable nondifferentiable_backward",
    # These are as smooth as the equations inside them.
    "jit call closed_call eval_jaxpr remat2 scan while cond reduce reduce_window composite shard_map run_state",
    "custom_jvp_call custom_vjp_call custom_vmap_call custom_linear_solve linear_call cubnet_on_demand",
)
# Continuous, with kinks.
KINKED = _names(
    "abs max min clamp reduce_max reduce_min cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min",
    "bessel_i0e bessel_i1e",  # scaled by exp(-|x|)
)
# For a decomposition, which result holds the sorted values. They kink where two cross, and the vectors jump there.
_SPECTRA = {"eigh": 1, "svd": 0}
# JAX's functions whose results do not depend on which rows are chosen as pivots.
_SOLVERS = _names("solve inv det slogdet slogdet_lu cofactor_solve lu_factor")

# The degrees of roughness, in rising order, so that the roughest of several is their maximum.
NONE = 0  # smooth
KINK = 1  # continuous, with a slope that may jump
JUMP = 2  # perhaps not continuous


def roughness(eqn: Any, result: int = 0) -> int:
    """How one result of an equation can change as an inexact operand varies, apart from the equations inside it."""
    name, params = eqn.primitive.name, eqn.params
    dtypes = [atom.aval.dtype for atom in eqn.invars if hasattr(atom.aval, "dtype")]
    if not any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        return NONE
    if name == "convert_element_type":
        return NONE if jnp.issubdtype(params["new_dtype"], jnp.inexact) else JUMP
    if name == "reduce_precision":  # to no fewer digits than a dtype of 16 bits has
        return NONE if params["mantissa_bits"] >= jnp.finfo(jnp.bfloat16).nmant else JUMP
    if name == "sort" and not any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes[: params["num_keys"]]):
        return NONE
    if name == "lu" and not _SOLVERS.isdisjoint(jax_callers(eqn)):
        return NONE
    if name in KINKED or _SPECTRA.get(name) == result:
        return KINK
    return NONE if name in SMOOTH and not has_branch_cut(eqn) else JUMP


def has_branch_cut(eqn: Any) -> bool:
    """Whether an equation takes one branch of a complex function."""
    name = eqn.primitive.name
    cut = name in CUT_ALONG_REAL or name in CUT_ALONG_IMAGINARY
    return cut and jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.complexfloating)
