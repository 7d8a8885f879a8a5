"""What is worked out once, before the first step: h̄, and whether the input is sound."""

from collections.abc import Sequence
from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core.layout import Layout
from .._core.private import AdjointTerm
from .._core.status import NONFINITE, OK, OUTSIDE
from .._model.field import (
    Field,
    as_time,
    build_field,
    build_region,
    kinetics_of,
    unwrap,
)
from .probes import probe_faces
from .quadratic import coefficients
from .tangent import examine_faces

# The bound is strict, so steps keep to this fraction of it.
SAFE_FRACTION = 0.9
# Beyond this many states, an error does not name the one at fault.
_MAX_NAMES = 2000


class Fault(eqx.Module):
    found: Array  # One flag for each message.
    status: int = eqx.field(static=True)
    messages: tuple[str, ...] = eqx.field(static=True)


class Preflight(NamedTuple):
    field: Field
    # h̄ at the initial rates, or infinity if there is none to hold the steps to.
    step_limit: Array
    cap_bounds: Array | None
    faults: list[Fault]


def _of_states(layout: Layout, found: Array, status: int, message: str) -> Fault:
    if layout.size > _MAX_NAMES:
        return Fault(jnp.any(found)[None], status, (message.format("a state"),))
    return Fault(found, status, tuple(message.format(f"`{x}`") for x in layout.names()))


def _of_caps(found: Array, message: str) -> Fault:
    return Fault(found, OUTSIDE, tuple(map(message.format, range(len(found)))))


def _of_rates(names: list[str], found: Array, status: int, problem: str) -> Fault:
    return Fault(
        found, status, tuple(_BAD_RATE.format(name, problem) for name in names)
    )


# The solver and the controller both ask, and XLA merges the two identical calls.
@eqx.filter_jit
def preflight(
    terms: dfx.AbstractTerm, t0: Array, y0: PyTree, args: PyTree
) -> Preflight:
    """`terms` and `t0` are as Diffrax passes them, flipped for a backward solve."""
    parts, direction = unwrap(terms)
    t, forward = as_time(t0, direction), direction > 0
    field = build_field(parts, t, y0, args)
    layout = field.layout
    y = lax.stop_gradient(layout.flatten(y0))

    faults = [_of_states(layout, ~jnp.isfinite(y), NONFINITE, _BAD_START)]
    for kinetics in filter(None, map(kinetics_of, parts)):
        names, rates = kinetics.rate_constants(t, args)
        faults.append(_of_rates(names, ~jnp.isfinite(rates), NONFINITE, "not finite"))
        faults.append(_of_rates(names, rates < 0, OUTSIDE, "negative"))
    region = build_region(parts, layout, y, args, direction)
    if region is not None:
        faults.append(_of_states(layout, forward & (y < 0), OUTSIDE, _NEGATIVE_START))
    # A field that depends on time may be singular at `t0`, where no step evaluates it.
    if not field.structure.timed:
        faults.append(
            _of_states(layout, ~jnp.isfinite(field.f(t, y)), NONFINITE, _BAD_FIELD)
        )

    limit = jnp.full((), jnp.inf, y.dtype)
    if region is None:
        if isinstance(parts[0], AdjointTerm):
            # `BacksolveAdjoint` retraces the user's model, so it takes the same steps.
            limit = preflight(parts[0].term, t, y0[0], args).step_limit.astype(y.dtype)
        return Preflight(field, limit, None, faults)

    if (quadratic := coefficients(field, t)) is not None:
        faces = examine_faces(quadratic, region, y)
        limit = jnp.where(faces.step_bound > 0, faces.step_bound, limit)
        states, caps = faces.outward[: y.size], faces.outward[y.size : -1]
    else:
        states, caps = probe_faces(field, region, t, y)
    malformed = jnp.isnan(region.bounds) | ~jnp.all(region.weights >= 0, axis=1)
    faults += [
        _of_caps(malformed, _BAD_CAP),
        _of_caps(forward & region.overfull(y), _OVERFULL_START),
        _of_states(layout, forward & states, OUTSIDE, _LEAKING_STATE),
        _of_caps(forward & caps, _LEAKING_CAP),
    ]
    return Preflight(field, limit, region.bounds, faults)


def count_parts(length: Array, limit: Array) -> Array:
    """How many equal parts make a step safe."""
    count = jnp.ceil(lax.stop_gradient(length) / (SAFE_FRACTION * limit))
    return jnp.where(length >= limit, count, 1).astype(limit.dtype)


def report(faults: Sequence[Fault], throw: bool) -> Array:
    """The first fault's status. With `throw`, using it raises that fault's message."""
    found = jnp.concatenate([fault.found for fault in faults])
    statuses = np.repeat([f.status for f in faults], [len(f.messages) for f in faults])
    any_found, first = jnp.any(found), jnp.argmax(found)
    status = jnp.where(any_found, jnp.asarray(statuses, np.int32)[first], OK)
    if not throw:
        return status
    messages = [message for fault in faults for message in fault.messages]
    return eqx.branched_error_if(status, any_found, first, messages)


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
