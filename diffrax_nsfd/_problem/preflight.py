"""What is worked out once, before the first step: h̄, and whether the input is sound."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import diffrax as dfx
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core.failures import MESSAGES, Reason
from .._core.layout import Layout
from .._core.private import AdjointTerm
from .._core.reductions import largest_integer
from .._core.status import NONFINITE, OK, OUTSIDE
from .domain import Domain
from .probes import leaks, rates_at
from .problem import Problem, flatten_problem, kinetics_of, unwrap
from .quadratic import coefficients
from .regrowth import Roles, assign_roles, can_regrow
from .tangent import examine_faces

# The bound is strict, so steps keep to this fraction of it.
SAFE_FRACTION = 0.9
# Beyond this many states, an error does not name the one at fault.
_MAX_NAMES = 2000

# For each network among the terms, the names and values of its rate constants.
Rates: TypeAlias = list[tuple[list[str], Array]]


class Fault(eqx.Module):
    found: Array  # One flag for each message.
    status: int = eqx.field(static=True)
    messages: tuple[str, ...] = eqx.field(static=True)


class Preflight(NamedTuple):
    problem: Problem
    # h̄ at the initial rates, or infinity if there is none to hold the steps to.
    step_limit: Array
    roles: Roles | None  # `None` if no state can be a population.
    # Faults in the input that are certain to make the solve fail. A field that points
    # out of the domain somewhere else is no fault, as the solution may never go there.
    faults: list[Fault]


def _worded(reason: Reason, name: str, cap: int = 0) -> str:
    cause = MESSAGES[reason].format(state=name, rate=name, entry=cap)
    return f"The solve cannot start: {cause} `check_model` gives the details."


def _of_states(layout: Layout, found: Array, status: int, reason: Reason) -> Fault:
    names = [f"`{x}`" for x in layout.names()] if layout.size <= _MAX_NAMES else []
    found = found if names else jnp.any(found)[None]
    return Fault(found, status, tuple(_worded(reason, x) for x in names or ["a state"]))


def _of_caps(found: Array, reason: Reason) -> Fault:
    caps = range(len(found))
    return Fault(found, OUTSIDE, tuple(_worded(reason, "that total", i) for i in caps))


def _of_rates(names: list[str], found: Array, status: int) -> Fault:
    return Fault(found, status, tuple(_worded(Reason.RATE, f"`{x}`") for x in names))


def preflight(
    terms: dfx.AbstractTerm,
    t0: Any,
    y0: PyTree,
    args: PyTree,
    domain: Domain | None = None,
    bound: bool = True,
) -> Preflight:
    """`terms` and `t0` are as Diffrax passes them, flipped for a backward solve.

    `domain` is the solver's. Without `bound`, h̄ is not worked out.
    """
    problem = flatten_problem(terms, t0, y0, args, domain)
    summands, direction = unwrap(terms)
    found = examine(problem, direction, rate_constants(terms, problem.t, args), bound)
    if bound and isinstance(summands[0], AdjointTerm):
        # `BacksolveAdjoint` retraces the user's model, so it takes the same steps.
        model = preflight(summands[0].term, problem.t, y0[0], args, domain)
        return found._replace(step_limit=model.step_limit.astype(problem.y.dtype))
    return found


def rate_constants(terms: dfx.AbstractTerm, t: Array, args: PyTree) -> Rates:
    networks = filter(None, map(kinetics_of, unwrap(terms)[0]))
    return [network.rate_constants(t, args) for network in networks]


def examine(problem: Problem, direction: Array, rates: Rates, bound: bool) -> Preflight:
    """`preflight`, for a problem that is flat already."""
    limit, regrowing, faults = _examine(problem, direction, rates, bound)
    roles = None
    if regrowing is not None:
        roles = assign_roles(problem.field, problem.region, regrowing)
    return Preflight(problem, limit, roles, faults)


# Both the solver and `ClampedStepSize` call this with the same inputs. Under `jit`, XLA
# sees that the two calls are the same, and does the work once.
@eqx.filter_jit
def _examine(
    problem: Problem,
    direction: Array,
    rates: Rates,
    bound: bool,
) -> tuple[Array, Array | None, list[Fault]]:
    field, region, t, y = lax.stop_gradient(problem)
    layout, timed = field.layout, field.structure.timed
    # A field that depends on time may jump or be singular at `t0` itself.
    precision = jnp.finfo(t.dtype)
    just_after = t + direction.astype(t.dtype) * precision.eps * jnp.maximum(abs(t), 1)
    regrowing = can_regrow(field, just_after, y)

    faults = [_of_states(layout, ~jnp.isfinite(y), NONFINITE, Reason.NONFINITE_STATE)]
    for names, values in rates:
        faults.append(_of_rates(names, ~jnp.isfinite(values), NONFINITE))
        faults.append(_of_rates(names, values < 0, OUTSIDE))
    if region is not None:
        negative = region.enforced & region.unsigned(y < 0)
        faults.append(_of_states(layout, negative, OUTSIDE, Reason.NEGATIVE_START))
        if (above := region.above(y)) is not None:
            above &= region.enforced
            faults.append(_of_states(layout, above, OUTSIDE, Reason.HIGH_START))

    limit = jnp.full((), jnp.inf, y.dtype)
    if timed and region is None:
        return limit, regrowing, faults
    f, noise = rates_at(field, jnp.stack([t, just_after] if timed else [t]), y)
    if not timed:
        faults.append(
            _of_states(layout, ~jnp.isfinite(f[0]), NONFINITE, Reason.NONFINITE_FIELD)
        )
    if region is None:
        return limit, regrowing, faults
    if bound and (quadratic := coefficients(field, t)) is not None:
        tangent = examine_faces(quadratic, region, y).step_bound
        limit = jnp.where(tangent > 0, tangent, limit)
    states, caps, uppers = leaks(region, y, f, noise)
    malformed = jnp.isnan(region.bounds) | ~jnp.all(region.weights >= 0, axis=1)
    faults += [
        _of_caps(malformed, Reason.MALFORMED_CAP),
        _of_caps(region.enforced & region.overfull(y), Reason.OVERFULL_START),
        _of_states(layout, region.enforced & states, OUTSIDE, Reason.LEAKING_STATE),
        _of_caps(region.enforced & caps, Reason.LEAKING_CAP),
    ]
    if uppers is not None:
        uppers &= region.enforced
        faults.append(_of_states(layout, uppers, OUTSIDE, Reason.LEAKING_UPPER))
    return limit, None if regrowing is None else region.unsigned(regrowing), faults


def count_parts(length: Array, limit: Array) -> Array:
    """How many equal parts make a step safe."""
    count = jnp.ceil(lax.stop_gradient(length) / (SAFE_FRACTION * limit))
    return jnp.where(length >= limit, count, 1).astype(limit.dtype)


def report(faults: Sequence[Fault], throw: bool) -> Array:
    """The first fault's status. With `throw`, using it raises that fault's message."""
    found = jnp.concatenate([fault.found for fault in faults])
    statuses = np.repeat([f.status for f in faults], [len(f.messages) for f in faults])
    # The faults are numbered downwards to 1, so that the largest number among those
    # found is the first fault, and 0 means that there is none.
    places = np.arange(len(found), 0, -1, dtype=np.int32)
    place = largest_integer(jnp.where(found, places, 0))
    any_found, first = place > 0, jnp.minimum(len(found) - place, len(found) - 1)
    status = jnp.where(any_found, jnp.asarray(statuses, np.int32)[first], OK)
    if not throw:
        return status
    messages = [message for fault in faults for message in fault.messages]
    return eqx.branched_error_if(status, any_found, first, messages)
