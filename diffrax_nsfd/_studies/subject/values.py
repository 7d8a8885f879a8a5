"""The named values of a network or an SBML model, worked out when they are asked for.

Were they all worked out with the solve, one that is NaN would spoil every gradient.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.promotion import standard_promotion
from ..._readers.formulas.expression import Input, Varies, parts
from ..._readers.networks.inputs import overrides
from ..._readers.networks.network import ReactionNetwork
from ..._readers.networks.parser import Definition
from ..._readers.networks.system import ReactionSystem
from ..._readers.sbml.model import SBMLModel


def all_names(model: ReactionNetwork | SBMLModel) -> list[str]:
    """Without those that reading the model made up."""
    names = model._system.definitions
    return [x for x in names if all(map(str.isidentifier, x.split(".")))]


def _inputs(system: ReactionSystem, name: str) -> list[Input]:
    formulas = map(system.definitions.get, system.definitions.used_by([name]))
    return [x for formula in formulas for x in parts(formula) if isinstance(x, Input)]  # pyright: ignore


def varying_names(model: ReactionNetwork | SBMLModel) -> list[str]:
    """The states, and then the other quantities that change, as they are written."""
    if isinstance(model, ReactionNetwork):
        defined = [x.name for x in model._statements if isinstance(x, Definition)]
        return [*model.species, *defined]
    translation, settings = model._translation, model._translation.settings.values()
    changes = lambda x: x.varies != Varies.NEVER or x.key in settings
    names = [
        x for x in translation.values if any(map(changes, _inputs(model._system, x)))
    ]
    return sorted(names, key=lambda name: name not in model._system.index)


@eqx.filter_jit
@standard_promotion()
def values_at(
    model: ReactionNetwork | SBMLModel,
    names: Sequence[str],
    ts: Array,
    ys: Mapping[str, Array],
    args: Mapping[str, Any],
) -> list[Array]:
    """Each of `args` is one number for each member of a batch, or one for each time."""
    system = model._system
    program = system.program(names, frozenset())
    defaults = overrides(system, args)
    defaults |= model.args if isinstance(model, SBMLModel) else {}
    spread = lambda x: jnp.broadcast_to(
        x if x.ndim == ts.ndim else x[..., None], ts.shape
    )
    given = {key: spread(args[key]) for key in program.parameters if key in args}
    flat = jnp.stack([ys[name] for name in system.states], axis=-1)
    reached = ~jnp.isinf(flat[..., :1])
    # The infinite states of a member that failed must not reach a shared gradient.
    flat = jnp.where(reached, flat, 1)
    given = {key: jnp.where(reached[..., 0], x, 1) for key, x in given.items()}
    evaluate = lambda t, y, x: jnp.asarray(program.bind(defaults | x, y.dtype)(t, y))
    for _ in ts.shape:
        evaluate = jax.vmap(evaluate)
    values = jnp.where(reached, evaluate(ts, flat, given), jnp.inf)
    return list(jnp.unstack(values, axis=-1))
