"""What is worked out once, before the first step: h̄, and whether the input is sound."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ._field import Field, build_field, build_region, kinetics_of, unwrap
from ._private import AdjointTerm
from ._quadratic import coefficients
from ._region import Region
from ._status import NONFINITE, OK, OUTSIDE
from ._tangent import examine_faces

_T = TypeVar("_T")

# The bound is strict, so steps keep to this fraction of it.
SAFE_FRACTION = 0.9
# Beyond this many states, an error does not name the one at fault.
_MAX_NAMES = 2000


class Fault(NamedTuple):
    found: Array  # One flag for each message.
    status: int
    messages: Sequence[str]


class Preflight(NamedTuple):
    field: Field
    region: Region | None
    # h̄ at the initial rates, or infinity if there is none to hold the steps to.
    step_limit: Array
    faults: list[Fault]


def preflight(terms: dfx.AbstractTerm, t0: Array, y0: PyTree, args: PyTree) -> Preflight:
    """`terms` and `t0` are as Diffrax passes them, flipped for a backward solve."""
    parts, direction = unwrap(terms)
    t = t0 * direction.astype(t0.dtype)
    field = build_field(parts, t, y0, args)
    y = lax.stop_gradient(field.layout.flatten(y0))
    region = build_region(parts, field.layout, y, args)
    names = field.layout.names() if y.size <= _MAX_NAMES else None

    def about_states(found: Array, status: int, message: str) -> Fault:
        if names is None:
            return Fault(jnp.any(found)[None], status, [message.format("a state")])
        return Fault(found, status, [message.format(f"`{name}`") for name in names])

    def about_caps(found: Array, message: str) -> Fault:
        return Fault(found, OUTSIDE, [message.format(i) for i in range(len(found))])

    faults = [about_states(~jnp.isfinite(y), NONFINITE, _BAD_START)]
    for kinetics in filter(None, map(kinetics_of, parts)):
        rate_names, rates = kinetics.rate_constants(t, args)
        for found, status, problem in [
            (~jnp.isfinite(rates), NONFINITE, "NaN or infinite"),
            (rates < 0, OUTSIDE, "negative"),
        ]:
            messages = [_BAD_RATE.format(name, problem) for name in rate_names]
            faults.append(Fault(found, status, messages))

    limit = jnp.full((), jnp.inf, y.dtype)
    domain_faults = []
    if region is not None:
        malformed = jnp.isnan(region.bounds) | ~jnp.all(region.weights >= 0, axis=1)
        domain_faults = [
            about_states(y < 0, OUTSIDE, _NEGATIVE_START),
            about_caps(region.overfull(y) & ~malformed, _OVERFULL_START),
        ]
        faults += [_forward_only(fault, direction) for fault in domain_faults]
        domain_faults = [about_caps(malformed, _BAD_CAP)]
        if (quadratic := coefficients(field, t)) is not None:
            faces = examine_faces(quadratic, region, y)
            limit = jnp.where(faces.step_bound > 0, faces.step_bound, limit)
            domain_faults += [
                about_states(faces.outward[: y.size], OUTSIDE, _LEAKING_STATE),
                about_caps(faces.outward[y.size : -1], _LEAKING_CAP),
            ]
    elif isinstance(parts[0], AdjointTerm):
        # `BacksolveAdjoint` retraces the user's model, so it takes the same steps.
        limit = preflight(parts[0].term, t, y0[0], args).step_limit.astype(y.dtype)

    # Just after the start, as the scheme itself never evaluates the field at `t0`.
    broken = ~jnp.isfinite(field.f(t, y))
    if not field.structure.timed:
        faults.append(about_states(broken, NONFINITE, _BAD_FIELD))
    faults += [_forward_only(fault, direction) for fault in domain_faults]
    return Preflight(field, region, limit, faults)


def _forward_only(fault: Fault, direction: Array) -> Fault:
    return fault._replace(found=fault.found & (direction > 0))


def report(token: _T, faults: Sequence[Fault], throw: bool) -> tuple[_T, Array]:
    """The first fault's status. With `throw`, using `token` raises its message."""
    found = jnp.concatenate([fault.found for fault in faults])
    statuses = np.repeat([f.status for f in faults], [len(f.messages) for f in faults])
    any_found, first = jnp.any(found), jnp.argmax(found)
    if throw:
        messages = [message for fault in faults for message in fault.messages]
        token = eqx.branched_error_if(token, any_found, first, messages)
    return token, jnp.where(any_found, jnp.asarray(statuses, np.int32)[first], OK)


_BAD_START = "`y0` is NaN or infinite in {}."
_BAD_RATE = (
    "The rate `{}` is {}. Rates must be finite and non-negative; when fitting, "
    "optimise their logarithms."
)
_BAD_FIELD = (
    "The vector field is NaN or infinite at `y0`, for {}. Check `args` for NaN rates, "
    "and the field for a division by zero."
)
_BAD_CAP = "Cap {} of the domain has a NaN bound, or a negative or NaN weight."
_NEGATIVE_START = (
    "`y0` is outside the domain: {} is negative. If states may be negative, pass "
    "`domain=None`."
)
_OVERFULL_START = (
    "`y0` is outside the domain: it exceeds cap {}. Raise that bound, or write it as "
    "`None` or `AtLeast(bound)` so that it follows `y0`."
)
_LEAKING_STATE = (
    "The model does not respect its domain: {} keeps falling when it is zero. Check "
    "for negative rates. Otherwise add the cap that the model relies on, or pass "
    "`domain=None`. `check_model` gives the details."
)
_LEAKING_CAP = (
    "The model does not respect cap {} of its domain: that total keeps rising at its "
    "bound. Check for negative rates, and raise the bound (with births and deaths, to "
    "at least births / death rate) or drop the cap. `check_model` gives the details."
)
