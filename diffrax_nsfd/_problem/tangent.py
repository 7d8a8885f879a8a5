"""The tangent bound: no step shorter than h̄ leaves the domain.

For each face `g(x) = c - n·x >= 0` we find a rate `L` such that
`n·φs(v, w) <= L g(v)` for every `v` in the domain and `w` on the face. Then h̄ is one
over the largest `L`. The proof is in `docs/manual/theory.md`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.reductions import any_of, maximum, total
from .._core.rounding import ULPS
from .._program.sparsity import take
from .quadratic import (
    Quadratic,
    Simplices,
    extents,
    map_rows,
    positive_part,
    simplices_of,
    weighs_signed,
)
from .region import Faces, Region


class FaceVerdicts(NamedTuple):
    """One entry for each of the domain's `Faces`, and then one for infinity."""

    rate: Array  # `L`, which is infinite where none was found.
    inward: Array  # Whether the field provably never points out of the domain there.
    outward: Array  # Whether the field provably points out of the domain there.

    @property
    def step_bound(self) -> Array:
        rate = maximum(self.rate)
        return jnp.where(rate > 0, 1 / rate, jnp.where(rate <= 0, jnp.inf, 0))


def examine_faces(field: Quadratic, region: Region, y0: Array) -> FaceVerdicts:
    """The rate `L` of each face, and which way the field points there.

    States that may be negative are allowed if they enter linearly and act on no other
    kind of state. They then limit the step only by making its matrix singular.
    """
    if (signed := region.signed) is None:
        return _examine_unsigned(field, region, y0)
    b, A, H, tables = field
    row, column = signed[:, None], take(signed, tables.columns) & tables.real
    others = Quadratic(b * ~signed, A * ~row, H * ~row[:, :, None], tables)
    rate, inward, outward = _examine_unsigned(others, region, y0)

    coupled = (
        jnp.any(column & (others.A != 0))
        | jnp.any(column[:, :, None] & (H != 0))
        | jnp.any(weighs_signed(region))
    )
    if region.upper is not None:
        coupled |= jnp.any(signed & jnp.isfinite(region.upper))
    own = _diagonal(tables.columns, tables.real)
    block = jnp.where(row & column, jnp.where(own, A, jnp.abs(A)), 0)
    rate = rate.at[-1].max(maximum(field.by_state(block)) / 2)
    # A cap that includes a signed state was examined without that state, so it cannot
    # be said to leak.
    valid = ~jnp.broadcast_to(weighs_signed(region), region.bounds.shape)
    uppers = None if region.upper is None else ~signed
    outward &= jnp.append(Faces(~signed, valid, uppers).joined(), True)
    return FaceVerdicts(jnp.where(coupled, jnp.inf, rate), inward & ~coupled, outward)


def _examine_unsigned(field: Quadratic, region: Region, y0: Array) -> FaceVerdicts:
    simplices = simplices_of(region)
    noise = ULPS * region.eps
    uncapped = jnp.isinf(simplices.extent)

    # The total of the uncapped states goes through the same sums as the caps.
    weights = jnp.vstack([region.weights, uncapped.astype(y0.dtype)])
    bounds = jnp.append(region.bounds, jnp.inf).astype(y0.dtype)

    def one_total(cap: tuple[Array, Array]) -> tuple[Array, ...]:
        flow = _flow(field, cap[0], noise)
        return *_cap_face(flow, *cap, simplices), _growth_rate(flow, simplices)

    size = field.tables.partners.size * simplices.groups
    rate, inward, outward, growth = map_rows(one_total, (weights, bounds), size)
    # Uncapped states are probed at their initial size, as they have no other scale.
    probe = jnp.where(uncapped, jnp.abs(y0), simplices.extent)
    zero = *_zero_faces(field, simplices, noise), _zero_face_leaks(field, probe, noise)
    uppers = [None] * 3
    if region.upper is not None:
        # A bound that a cap keeps the state below is no face.
        reached = ~uncapped & (region.upper <= simplices.extent)
        mirrored = _from_above(field, jnp.where(reached, region.upper, 0), noise)
        limit, held = _zero_faces(mirrored, simplices, noise)
        leaks = reached & _zero_face_leaks(mirrored, probe, noise)
        uppers = jnp.where(reached, limit, 0), held | ~reached, leaks
    caps, last = (x[:-1] for x in (rate, inward, outward)), (growth[-1], True, False)
    faces = map(Faces, zero, caps, uppers)
    return FaceVerdicts(
        *(jnp.append(x.joined(), y) for x, y in zip(faces, last, strict=True))
    )


def _from_above(field: Quadratic, upper: Array, noise: float) -> Quadratic:
    """Each row with its own state measured down from `upper`, so that face is zero."""
    b, A, H, tables = field
    own, U = _diagonal(tables.columns, tables.real), upper[:, None]
    signs = jnp.where(own, -1, 1)
    own_H = total(jnp.where(own[:, :, None], H, 0), axis=1)
    terms = [b, *(total(jnp.where(own, x, 0)) for x in (A * U, own_H * U**2 / 2))]
    # Terms that cancel in exact arithmetic must not come out as an outflow.
    b = jnp.asarray(noise * sum(map(jnp.abs, terms)) - sum(terms))
    slopes = A + own_H * U
    slopes = jnp.where(abs(slopes) > noise * abs(A), slopes, 0)
    return Quadratic(b, -signs * slopes, -H * signs[:, None] * signs[..., None], tables)


def _diagonal(columns: np.ndarray, real: np.ndarray) -> np.ndarray:
    return real & (columns == np.arange(len(columns))[:, None])


def _zero_faces(
    field: Quadratic, simplices: Simplices, noise: float
) -> tuple[Array, Array]:
    """On `w[i] = 0`, `-φs[i] = v[i] loss(w) - inflow(v, w)`."""
    b, A, H, tables = field
    columns = tables.columns
    own = _diagonal(columns, tables.real)
    support = lambda c: simplices.support(jnp.where(own, 0, c), columns)

    # The most that `v` can take from the inflow. It is zero under mass action.
    extent = jnp.where(own, 0, take(simplices.extent, columns))
    crossed = total(positive_part(-H, extent[:, None, :]))
    inflow = b - support((crossed - A) / 2)
    inward = inflow - support(-A / 2) >= -noise * jnp.abs(b)

    per_unit = jnp.where(simplices.extent > 0, 1 / simplices.extent, 0)
    own_A = total(jnp.where(own, A, 0), axis=1)
    own_H = total(jnp.where(own[:, :, None], H, 0), axis=1)
    loss = support(-(own_H + A * per_unit[:, None]) / 2) - own_A / 2
    return jnp.where(inward, loss - inflow * per_unit, jnp.inf), inward


def _zero_face_leaks(field: Quadratic, probe: Array, noise: float) -> Array:
    """Looks for outflow at `y[i] = 0`, at the axes' ends and halfway between them."""
    b, A, H, tables = field
    own = _diagonal(tables.columns, tables.real)
    half = jnp.where(own, 0, take(probe, tables.columns)) / 2
    lift = lambda x: x + 4 * noise * jnp.abs(x)
    cross = lift(H) * half[:, :, None] * half[:, None, :]
    alone = lift(A) * half + jnp.diagonal(cross, axis1=1, axis2=2) / 2
    f = lift(b)[:, None, None] + alone[:, :, None] + alone[:, None, :] + cross
    return jnp.any(f < 0, axis=(1, 2))


class _Flow(NamedTuple):
    """`n·f(y) = b + a @ y + y @ Q @ y / 2`, with row `j` of `Q` on `partners[j]`."""

    b: Array
    a: Array
    Q: Array
    partners: np.ndarray
    real: np.ndarray


def _flow(field: Quadratic, weights: Array, noise: float) -> _Flow:
    # Terms that cancel in exact arithmetic must not come out positive.
    lower = lambda x: x - noise * jnp.abs(x)
    return _Flow(
        total(lower(weights * field.b)),
        field.by_state(lower(weights[:, None] * field.A)),
        field.by_pair(lower(weights[:, None, None] * field.H)),
        field.tables.partners,
        field.tables.real_partners,
    )


def _cap_face(
    flow: _Flow, weights: Array, bound: Array, simplices: Simplices
) -> tuple[Array, Array, Array]:
    b, a, Q, partners, real = flow
    member = weights > 0
    active = jnp.isfinite(bound) & any_of(member)
    vertex = jnp.where(member & active, extents(weights, bound), 0)
    others = simplices.without(member)
    count = lambda flags: total(flags.astype(np.int32))
    everyone = np.arange(a.size)

    def on_face(coefficients: Array, columns: np.ndarray, listed: np.ndarray) -> Array:
        """The maximum of `coefficients @ w[columns]` over the face."""
        listed_member = listed & take(member, columns)
        values = jnp.where(
            listed_member, coefficients * take(vertex, columns), -jnp.inf
        )
        all_listed = count(listed_member) == count(member)
        own = jnp.maximum(maximum(values), jnp.where(all_listed, -jnp.inf, 0))
        return own + others.support(coefficients, columns)

    # For every `w` on the face, `n·φs(v, w) <= constant + slope @ v`.
    everywhere = np.ones(a.size, bool)
    constant = b + on_face(a, everyone, everywhere) / 2
    slope = (a + on_face(Q, partners, real)) / 2
    inward = constant + on_face(slope, everyone, everywhere) <= 0
    rate = (constant + others.support(slope, everyone)) / jnp.where(bound > 0, bound, 1)
    rate = jnp.where(inward, rate, jnp.inf)

    own_Q = total(jnp.where(_diagonal(partners, real), Q, 0), axis=1)
    feasible = member & (vertex <= simplices.extent)
    outward = jnp.any(feasible & (b + vertex * (a + vertex * own_Q / 2) > 0))
    return jnp.where(active, rate, 0), inward | ~active, active & outward


def _growth_rate(flow: _Flow, simplices: Simplices) -> Array:
    """A step could also leave through infinity, at a pole of `(I - h/2 J)⁻¹`."""
    column_sums = flow.a + simplices.support(flow.Q, flow.partners)
    return maximum(jnp.where(jnp.isinf(simplices.extent), column_sums / 2, 0))
