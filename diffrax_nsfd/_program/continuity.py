"""The operations that are known to make no jump in what they are given."""

from typing import Any

import jax.numpy as jnp

from .operations import CALLBACKS, CALLS, CUSTOM_CALLS, name_of
from .primitives import MOVES, POINTWISE, SUMS

# These pass their operands on unchanged, or give nothing.
NEUTRAL = set(
    """check copy create_token dce_sink debug_callback debug_print device_put
    layout_constraint name nonbatchable nondifferentiable_backward nontraceable
    optimization_barrier pcast platform_index pvary reshard sharding_constraint stage
    stop_gradient tie xla_metadata_value""".split()
)
# Each is linear in each operand that is a real number.
MULTILINEAR = (SUMS | set(MOVES)) | set(
    """all_gather bcoo_dot_general bcoo_extract bcoo_todense bcoo_transpose
    bcsr_dot_general bcsr_todense complex conj conv_general_dilated convert_element_type
    coo_matmat coo_matvec csr_matmat csr_matvec cumprod cumsum dot_general
    dot_general_ext fft fma fmuladd imag mul ppermute psum psum_invariant real
    reduce_prod reduce_sum reduce_window_sum scatter scatter-add scatter-mul scatter-sub
    select_if_vmap select_n""".split()
)
# An LU factorisation can change its pivots, but what is solved with it does not jump.
# Eigenvectors and orthogonal factors can change their signs, so they are left out.
_LINEAR_ALGEBRA = set(
    """cholesky cholesky_update linear_solve lu lu_pivots_to_permutation spsolve
    symmetric_product triangular_solve tridiagonal_solve""".split()
)
_OTHERS = set(
    """bessel_i0e bessel_i1e cumlogsumexp igamma igammac iota nextafter
    polygamma reduce_and reduce_or regularized_incomplete_beta unvmap_all unvmap_any
    unvmap_max zeta""".split()
)
# These make kinks, which cannot be located.
UNLOCATED_KINKS = set(
    """clamp cummax cummin reduce_window_max reduce_window_min scatter-max
    scatter-min""".split()
)
# Each of these has a rule in `locking.py`, for the switch that it makes.
SWITCHING = set(
    """abs argmax argmin atan2 ceil convert_element_type floor ge gt le lt max min
    reduce_max reduce_min rem round searchsorted sign sort top_k""".split()
)
# These jump only if a program that they hold does.
LOOPS = set(
    "custom_linear_solve reduce reduce_window scatter-apply shard_map while".split()
)
# A callback has no derivative to be wrong, unless a custom rule vouches for one.
_CONTINUOUS = (NEUTRAL | MULTILINEAR | _LINEAR_ALGEBRA | _OTHERS | POINTWISE) | (
    CALLS | CUSTOM_CALLS | CALLBACKS | UNLOCATED_KINKS | {"cond", "scan"}
)
# Each has a branch cut or a jump, if it is given a complex number.
_REAL_ONLY = SWITCHING - {"abs", "convert_element_type"} | set(
    "acos acosh asin asinh atan atanh log log1p log2 pow rsqrt sqrt".split()
)


def is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", int), jnp.inexact)


def is_complex(aval: Any) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", int), jnp.complexfloating)


def may_jump_unseen(eqn: Any) -> bool:
    """Whether it could make a switch of a kind that cannot be located."""
    name = name_of(eqn)
    if name in _REAL_ONLY and any(is_complex(v.aval) for v in eqn.invars):
        return True
    if name == "sort":
        # What is sorted along with the keys jumps when they change places.
        return any(is_inexact(v.aval) for v in eqn.outvars[1:])
    return name not in _CONTINUOUS and name not in SWITCHING
