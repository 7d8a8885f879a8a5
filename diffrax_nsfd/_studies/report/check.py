"""`check_model`: gathers what is guaranteed for one model."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.layout import describe
from ..._core.private import standard_promotion
from ..._problem.domain import Domain
from ..._problem.field import Field
from ..._problem.preflight import preflight
from ..._problem.probes import probe_faces
from ..._problem.quadratic import coefficients
from ..._problem.region import Region
from ..._problem.step_size import column_norms, max_step_size, prepare
from ..._problem.tangent import examine_faces
from .advice import advise, survey
from .exits import MAX_DENSE, default_end, find_exit
from .inference import invariants, require_concrete
from .report import ModelReport, Total, write_sum
from .stability import compare_stability
from .switches import name_switches, write_jump_ts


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
    domain: Domain | None = None,
) -> ModelReport:
    """Reports what is guaranteed for a model, and a call to solve it. Not for `jit`.

    **Arguments:**

    - `term`, `y0`, `args`: as for `diffeqsolve`.
    - `t`: the time of `y0`.
    - `t1`: the end of the solve. Up to it, a trial solve looks for stiffness and for a
        point where the solution leaves the domain. The default is many of the model's
        time scales.
    - `equilibrium`: a state at which to compare continuous and discrete stability.
    - `step`: the step for that comparison. The default is the suggested one.
    - `domain`: the solver's, if it has one.
    """
    field, region, time, y = problem = prepare(term, y0, args, t, domain)
    require_concrete(field.f(time, y), "check_model")
    field.require_jacobian()
    names, small = field.layout.names(), y.size <= MAX_DENSE

    def totals(rows: np.ndarray, values: np.ndarray) -> tuple[Total, ...]:
        named = ({names[i]: float(w[i]) for i in np.flatnonzero(w)} for w in rows)
        return tuple(map(Total, named, values.tolist()))

    errors = [
        message
        for fault in preflight(term, time, y0, args, domain).faults
        for message, found in zip(fault.messages, np.asarray(fault.found), strict=True)
        if found
    ]
    finite = bool(jnp.all(jnp.isfinite(field.written(time, y))))
    caps, inward, failing, limiting, leaves = None, None, (), None, None
    upper: dict[str, float] = {}
    if region is not None:
        caps = totals(np.asarray(region.weights), np.asarray(region.bounds))
        faces = [f"{name} = 0" for name in names]
        faces += [f"{write_sum(weights)} = {bound:.6g}" for weights, bound in caps]
        if region.upper is not None:
            upper = dict(zip(names, region.upper.tolist(), strict=True))
            faces += [f"{name} = {bound:.6g}" for name, bound in upper.items()]
        inward, failing, limiting = _faces(field, region, time, y, faces)
        may_leave = not inward or field.structure.timed
        if may_leave and finite and not errors and (small or t1 is not None):
            end = default_end(field, time, y) if t1 is None else t1
            leaves = find_exit(problem, end, faces) if end > t else None
    tangent, dominance = (
        float(max_step_size(term, y0, args, method, t=t, domain=domain))
        for method in ("tangent", "dominance")
    )
    column = None
    if dominance > 0 and (quadratic := coefficients(field, time)) is not None:
        column = names[int(jax.jit(lambda: column_norms(quadratic, region).argmax())())]

    conserved = invariants(term, field, time, y) if small and finite else None
    trial, end = None, t1 if leaves is None else leaves.time
    if finite and not errors and (leaves is None or leaves.time > t):
        trial = survey(field, time, y, end)
    if end is None:
        end = t + float(f"{trial.stiffness.horizon:.2g}") if trial else t
    span = float(t), float(end if t1 is None else t1)
    jumps = write_jump_ts(term, args, span) if trial else None
    advice = advise(trial, span, jumps, tangent, field, domain is not None)

    stability = None
    if equilibrium is not None:
        if not field.layout.flattens_alike(equilibrium) or conserved is None:
            raise ValueError(
                f"`equilibrium` must be shaped like `y0`, which is {describe(y0)}, and "
                f"the model must be finite there and have at most {MAX_DENSE} states."
            )
        point = field.layout.flatten(equilibrium)
        stability = compare_stability(
            field, time, point, step or advice.step or 1.0, conserved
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
        stiffness=trial.stiffness if trial else None,
        solver=advice.solver,
        call=advice.call,
        step=advice.step,
        stability=stability,
        switches=name_switches(term, problem, args),
        leaves_domain=leaves,
        upper={name: bound for name, bound in upper.items() if bound < np.inf},
        signed=()
        if region is None or region.signed is None
        else tuple(names[i] for i in np.flatnonzero(region.signed)),
    )


def _faces(
    field: Field, region: Region, t: Array, y: Array, names: list[str]
) -> tuple[bool | None, tuple[str, ...], str | None]:
    """Whether the field is inward, the faces where it is not, and the limiting face."""
    quadratic = coefficients(field, t)
    proved, limiting = False, None
    if quadratic is None:
        outward = probe_faces(field, region, t, y).joined()
    else:
        faces = jax.jit(lambda: examine_faces(quadratic, region, y))()
        outward, proved = faces.outward, bool(faces.inward.all())
        if faces.rate.max() > 0:
            limiting = [*names, "growth without bound"][int(faces.rate.argmax())]
    failing = tuple(names[i] for i in np.flatnonzero(outward))
    return False if failing else proved or None, failing, limiting
