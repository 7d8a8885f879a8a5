"""How small states grow and decay, for a method that has no Jacobian to read it from.

Finite differences stand in for it, in the few steps that need them.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.private import unvmap_any
from .._core.reductions import largest
from .._core.rounding import ULPS, underflow
from .._problem.region import Region
from .trial import Trial

# A state that one step multiplies by the first number may only be filling from other
# states. Finding that out costs an evaluation of the field, so it is done only once the
# state's error is the second number's share of what is allowed.
_STEEP, _LIMITING = 2, 0.1
# With h λ below this, the timing of a switch within the step hardly matters.
_SHORT_STEP = 0.1
# A state within rounding of zero may be all noise, so it never shortens a step. But it
# asks for up to this ratio, so that steps lengthen slowly as they near instability.
_WITHIN_ROUNDING = 0.25


def is_rising(trial: Trial) -> Array:
    """The states that the step raised, and whose rate is not negative at its end.

    An unstable step can raise a state too, but its rate is then negative.
    """
    assert trial.proposal.explicit is not None
    reflected = (trial.y0 > 0) & (trial.proposal.increment < -trial.y0)
    raised = (trial.y1 >= trial.y0) & ~reflected
    return raised & (trial.proposal.explicit.f * jnp.sign(trial.h) >= 0)


def _may_be_seeded(trial: Trial) -> bool:
    """Whether a seed can arrive within the step. Its error would not wash out."""
    return trial.field.structure.timed or not trial.smooth


def held_below_floor(trial: Trial) -> Array:
    """The states that `discount_filling` holds to one standard, however small."""
    if trial.proposal.explicit is None or _may_be_seeded(trial):
        return jnp.asarray(False)
    return is_rising(trial)


def decay_ratio(trial: Trial, region: Region) -> Array:
    """A ratio of error to tolerance that keeps a decaying state from passing zero.

    The controller sees no error in a state below `atol`. It would lengthen the step
    until that state went negative, have it rejected, and then do the same again. This
    ratio passes 1 before the step gets so long.
    """
    assert trial.proposal.explicit is not None
    error, y1, eps = trial.estimate.error, trial.y1, trial.eps
    allowed = trial.proposal.explicit.decay_error * trial.y0 + underflow(y1, eps)
    gentle = jnp.minimum(error / allowed, _WITHIN_ROUNDING)
    ratios = jnp.maximum(error / (allowed + eps / ULPS * largest(y1)), gentle)
    falling = region.enforced & region.unsigned(~is_rising(trial))
    return largest(jnp.where(falling, ratios, 0))


def _response(trial: Trial, probed: Array, size: Array) -> Array:
    """The row sums of `h J` over the `probed` columns, whose states have this size."""
    assert trial.proposal.explicit is not None
    t, y, f, *_ = trial.proposal.explicit
    field, t, h, y, f = lax.stop_gradient((trial.field, t, trial.h, y, f))
    change = jnp.maximum(trial.eps**0.5 * size, underflow(y, trial.eps))
    perturbed = field.f(t, jnp.where(probed, y + change, y))
    return (perturbed - f) * (h.astype(y.dtype) / change)


def discount_filling(
    trial: Trial, ratios: Array, rising: Array, floor: Array, rtol: Array | float
) -> Array:
    """The largest of the `ratios` of error to tolerance, less any that wash out.

    Ahead of a front, a state rises far faster than any mode can grow, and later inflow
    swamps its error. There the step need resolve only the fastest mode.
    """
    y0, y1 = lax.stop_gradient((trial.y0, trial.y1))
    steep = rising & (ratios > _LIMITING) & ((y1 >= _STEEP * y0) | (y0 <= floor))
    level = largest(jnp.where(steep, y1 + underflow(y1, trial.eps), 0))
    strict = largest(ratios)

    def discounted() -> Array:
        assert trial.proposal.explicit is not None
        filling = rising & (y1 <= level) & (level > 0)
        # The largest row sum bounds the growth of states that feed each other.
        sums = _response(trial, filling, level)
        fastest = largest(jnp.where(filling, jnp.maximum(sums, 0), 0))
        if _may_be_seeded(trial):
            filling &= (y1 <= floor) | ((y0 <= floor) & (fastest <= _SHORT_STEP))
        of_mode = trial.proposal.explicit.growth_error(fastest) / rtol
        return largest(jnp.where(filling, jnp.fmin(ratios, of_mode), ratios))

    return lax.cond(unvmap_any(level > 0), discounted, lambda: strict)
