"""A step that the controller will keep. A bad one is redone here, in substeps."""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.status import INACCURATE, OK, UNDECIDED, status_if
from .._guard.carried_error import TakenStep, carry_error
from .._guard.following import Populations
from .._guard.interpolation import Knots
from .._guard.proposal import AbstractMethod
from .._guard.trial import Outcome, Trial
from .._problem.region import Region
from .accuracy import Accuracy, Tolerance, check_pulses
from .derivative_rules import mask_failed_derivative
from .substeps import Subdivision, take_substeps, worth_retrying


def attempt(
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    accuracy: Accuracy | None,
    estimate: bool,
) -> Outcome:
    trial = Trial(method, region, t, h, y0)
    if accuracy is not None:
        trial.fail_if(accuracy.missed_by(trial), INACCURATE)
    check_pulses(trial, halved=False)
    trial.check_domain_exactly()
    return trial.outcome_with_estimate() if estimate else trial.outcome()


def fixed_step(
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    status: Array,
    subdivision: Subdivision,
    accuracy: Accuracy | None,
    estimate: bool,
) -> tuple[Outcome, Knots]:
    """Nearly every step is whole and lands well inside the domain, so that comes first.

    `status` is that of the solve so far. Without `estimate` the outcome has no error,
    and its interpolant is the chord.
    """
    running, single = status == OK, subdivision.parts == 1
    length = jnp.where(running & single, h, 0)
    whole = mask_failed_derivative(
        attempt, method, region, t, length, y0, accuracy, estimate
    )

    undecided = whole.status == UNDECIDED
    failed = (whole.status != OK) & ~undecided
    retry = undecided | (failed & worth_retrying(region, whole.status))
    redo = running & (~single | retry)
    y1, redone, knots = take_substeps(
        subdivision._replace(
            parts=jnp.where(redo, subdivision.parts, 0),
            inner_controls=0 if whole.controls is None else len(whole.controls),
        ),
        region,
        t,
        h,
        y0,
        accuracy,
        first_fraction=jnp.where(failed & single, 0.5, 1),
    )
    out = Outcome(
        y1=jnp.where(redo, y1, whole.y1),
        status=status_if(running, status_if(redo, redone, whole.status), status),
        controls=whole.controls,
        error=None if whole.error is None else jnp.where(redo, jnp.inf, whole.error),
        memory=whole.memory,
        trends=whole.trends,
    )
    return out, knots


def follow_fixed(
    out: Outcome,
    method: AbstractMethod,
    region: Region | None,
    t: Array,
    h: Array,
    y0: Array,
    populations: Populations | None,
    tolerance: Tolerance | None,
) -> Outcome:
    """Fails a step, whole or divided, in which a population turns out to be lost."""
    if populations is None:
        return out
    ok, excess = out.status == OK, jnp.zeros_like(y0)
    y1 = jnp.where(ok, out.y1, y0)
    # A step that is held to no tolerance is as accurate below the floor as above it.
    if tolerance is not None and out.error is not None:
        # A step that was divided has no estimate, but its parts resolve any growth.
        error = jnp.where(jnp.isinf(out.error), y0 - y1, out.error)
        excess = jnp.where(error > tolerance.of_population * jnp.abs(y1), error, 0)
    step = TakenStep(t, h, y0, y1, excess, region is not None, jnp.asarray(False))
    populations, lost, _ = carry_error(populations, method, step, jnp.inf)
    status = status_if(ok & lost, INACCURATE, out.status)
    return out._replace(status=status, populations=populations)
