"""`check_model`: gathers what is guaranteed for one model."""

import math

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, PyTree

from .._bounds.preflight import SAFE_FRACTION, preflight
from .._bounds.probes import probe_faces
from .._bounds.quadratic import coefficients
from .._bounds.step_size import column_norms, max_step_size, prepare
from .._bounds.tangent import examine_faces
from .._core.layout import describe
from .._core.promotion import standard_promotion
from .._model.field import Field, kinetics_of
from .._model.region import Region
from .._model.totals import Flows, conserved_totals
from .dynamics import compare_stability, default_end, measure_stiffness
from .exits import find_exit
from .inference import monomials, require_concrete
from .report import ModelReport, Total, write_sum

# Beyond this many states, the parts that need dense linear algebra are left out.
_MAX_DENSE = 400
# The suggested step resolves the fastest time scale and the horizon this finely.
_STEPS_PER_TIME_SCALE, _STEPS_PER_HORIZON = 10, 50


@standard_promotion()
def check_model(
    term: dfx.AbstractTerm,
    y0: PyTree[ArrayLike],
    args: PyTree = None,
    *,
    t: float = 0.0,
    t1: float | None = None,
    equilibrium: PyTree[ArrayLike] | None = None,
    step: float | None = None,
) -> ModelReport:
    """Reports what is guaranteed for a model, and how to solve it. Not for `jit`.

    **Arguments:**

    - `term`, `y0`, `args`: as for `diffeqsolve`.
    - `t`: the time of `y0`.
    - `t1`: the end of the solve. Up to it, a trial solve looks for stiffness and for a
        point where the solution leaves the domain. The default is many of the model's
        time scales.
    - `equilibrium`: a state at which to compare continuous and discrete stability.
    - `step`: the step for that comparison. The default is the suggested one.
    """
    field, region, time, y = problem = prepare(term, y0, args, t)
    require_concrete(field.f(time, y), "check_model")
    field.require_jacobian()
    names, small = field.layout.names(), y.size <= _MAX_DENSE

    def totals(rows: np.ndarray, values: np.ndarray) -> tuple[Total, ...]:
        named = ({names[i]: float(w[i]) for i in np.flatnonzero(w)} for w in rows)
        return tuple(map(Total, named, values.tolist()))

    errors = [
        message
        for fault in preflight(term, time, y0, args).faults
        for message, found in zip(fault.messages, np.asarray(fault.found), strict=True)
        if found
    ]
    finite = bool(jnp.all(jnp.isfinite(field.written(time, y))))
    caps, inward, failing, limiting, leaves = None, None, (), None, None
    if region is not None:
        caps = totals(np.asarray(region.weights), np.asarray(region.bounds))
        faces = [f"{name} = 0" for name in names]
        faces += [f"{write_sum(weights)} = {bound:.6g}" for weights, bound in caps]
        inward, failing, limiting = _faces(field, region, time, y, faces)
        if finite and not errors and (small or t1 is not None):
            end = default_end(field, time, y) if t1 is None else t1
            leaves = find_exit(problem, end, faces) if end > t else None
    tangent, dominance = (
        float(max_step_size(term, y0, args, method, t=t))
        for method in ("tangent", "dominance")
    )
    column = None
    if dominance > 0 and (quadratic := coefficients(field, time)) is not None:
        column = names[int(jax.jit(lambda: column_norms(quadratic, region).argmax())())]

    conserved = _invariants(term, field, time, y) if small and finite else None
    stiffness = None
    if small and finite and not errors and (leaves is None or leaves.time > t):
        stiffness = measure_stiffness(
            field, time, y, t1 if leaves is None else leaves.time
        )
    solver, suggested = "ReversibleNSFD() with ClampedStepSize()", None
    if stiffness is not None and stiffness.stiff:
        solver = "Rodas5P() with diffrax.PIDController(rtol=1e-4, atol=...)"
    elif stiffness is not None:
        time_scale = 1 / stiffness.fastest_rate if stiffness.fastest_rate else math.inf
        accurate = min(
            time_scale / _STEPS_PER_TIME_SCALE, stiffness.horizon / _STEPS_PER_HORIZON
        )
        suggested = _round_down(min(accurate, SAFE_FRACTION * (tangent or math.inf)))

    stability = None
    if equilibrium is not None:
        if not field.layout.flattens_alike(equilibrium) or conserved is None:
            raise ValueError(
                f"`equilibrium` must be shaped like `y0`, which is {describe(y0)}, and "
                f"the model must be finite there and have at most {_MAX_DENSE} states."
            )
        point = field.layout.flatten(equilibrium)
        stability = compare_stability(
            field, time, point, step or suggested or 1.0, conserved
        )

    return ModelReport(
        quadratic=field.quadratic,
        time_dependent=field.structure.timed,
        caps=caps,
        input_error=errors[0] if errors else None,
        inward=inward,
        failing_faces=failing,
        conserved=None
        if conserved is None
        else totals(conserved, conserved @ np.asarray(y)),
        tangent_bound=tangent,
        limiting_face=limiting,
        dominance_bound=dominance,
        limiting_column=column,
        stiffness=stiffness,
        solver=solver,
        step=suggested,
        stability=stability,
        leaves_domain=leaves,
        signed=()
        if region is None or region.signed is None
        else tuple(names[i] for i in np.flatnonzero(region.signed)),
    )


def _round_down(x: float) -> float | None:
    """To one significant digit."""
    if not 0 < x < math.inf:
        return None
    exponent = math.floor(math.log10(x))
    return float(f"{math.floor(x / 10**exponent)}e{exponent}")


def _faces(
    field: Field, region: Region, t: Array, y: Array, names: list[str]
) -> tuple[bool | None, tuple[str, ...], str | None]:
    """Whether the field is inward, the faces where it is not, and the limiting face."""
    quadratic = coefficients(field, t)
    proved, limiting = False, None
    if quadratic is None:
        outward = np.hstack(probe_faces(field, region, t, y))
    else:
        faces = jax.jit(lambda: examine_faces(quadratic, region, y))()
        outward, proved = faces.outward, bool(faces.inward.all())
        if faces.rate.max() > 0:
            limiting = [*names, "growth without bound"][int(faces.rate.argmax())]
    failing = tuple(names[i] for i in np.flatnonzero(outward))
    return False if failing else proved or None, failing, limiting


def _flows(term: dfx.AbstractTerm, field: Field, t: Array, y: Array) -> Flows:
    if (kinetics := kinetics_of(term)) and (flows := kinetics.flows()):
        return flows
    if not field.structure.timed and (found := monomials(field, t)) is not None:
        return found[2]
    # With no formula to read, sample the field at states and times of many sizes.
    random, count = np.random.default_rng(0), 4 * y.size + 32
    sizes = np.where(y == 0, np.abs(y).max() or 1, np.abs(y))
    points = sizes * 10 ** random.uniform(-3, 0.5, (count, y.size))
    times = float(t) + 10 ** random.uniform(-2, 3, count)
    samples = np.asarray(
        jax.vmap(field.f)(jnp.asarray(times, t.dtype), jnp.asarray(points, y.dtype))
    )
    others = sp.csr_array(samples[np.isfinite(samples).all(axis=1)].T.astype(float))
    nothing = sp.csr_array((y.size, y.size))
    return Flows(nothing, others, nothing, 64 * field.layout.eps)


def _invariants(term: dfx.AbstractTerm, field: Field, t: Array, y: Array) -> np.ndarray:
    """A basis of the linear invariants, with non-negative weights where possible."""
    flows = _flows(term, field, t, y)
    columns = sp.csc_array(sp.hstack([flows.inflows, flows.others])).toarray()
    columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
    triangle = np.linalg.qr(columns.T, mode="r")
    space = scipy.linalg.null_space(triangle, rcond=8 * flows.noise).T
    if len(space) == 0:
        return space
    pivots = scipy.linalg.qr(space, mode="r", pivoting=True)[-1][: len(space)]
    reduced = np.linalg.solve(space[:, np.sort(pivots)], space)
    basis: list[np.ndarray] = []
    digits = -math.ceil(math.log10(100 * flows.noise))
    for w in [*conserved_totals(flows, np.arange(y.size)), *reduced.round(digits)]:
        if np.linalg.matrix_rank([*basis, w], tol=10.0 ** (1 - digits)) > len(basis):
            basis.append(w)
    return np.array(basis[: len(space)])
