"""Checks the dicts that are given as a system's state and parameters."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.packed import PackedDict, keys_of_numbers
from ..formulas.errors import nearest
from .system import ReactionSystem, override_flag


def _require_keys(
    given: Any, needed: Collection[str], name: str, kind: str, fix: str
) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`{name}` must be a dict with a value for each {kind}, such as "
            f"{next(iter(needed))!r}, not {type(given).__name__}.{fix}"
        )
    missing = [key for key in needed if key not in given]
    if missing:
        spare = sorted(str(key) for key in given.keys() - set(needed))
        hint = nearest(missing[0], spare, " Is {!r} a misspelling of it?")
        more = f" Also missing: {missing[1:9]}." if len(missing) > 1 else ""
        raise ValueError(
            f"`{name}` has no value for the {kind} {missing[0]!r}.{hint}{more}{fix}"
        )


def refuse_other_keys(
    given: Collection, known: Collection[str], name: str, kind: str
) -> None:
    for key in sorted(map(str, set(given) - set(known))):
        hint = nearest(key, known, " The nearest is {!r}.")
        raise ValueError(f"`{name}` has the key {key!r}, which is not a {kind}.{hint}")


def one_number(value: Any, description: str) -> Any:
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        raise ValueError(
            f"{description} must be one number. For many values, use `jax.vmap` over "
            "the solve."
        )
    return value


def check_state_keys(system: ReactionSystem, y: PyTree, name: str) -> None:
    fix = " `network.state(...)` sets those that you leave out to zero."
    if system.has_defaults:
        fix = " To change some of them, write `model.y0 | {...}`."
    _require_keys(y, system.states, name, "species", fix)
    refuse_other_keys(y, system.states, name, "species")


def check_state(system: ReactionSystem, y: PyTree) -> None:
    if isinstance(y, PackedDict) and keys_of_numbers(y) == system.states:
        return
    check_state_keys(system, y, "y0")
    if list(jax.tree.map(lambda _: 0, y)) != list(system.states):
        raise TypeError(f"`y0` must be a plain dict, not {type(y).__name__}.")
    for name in system.states:
        one_number(y[name], f"`y0[{name!r}]`")


def parameters(system: ReactionSystem, args: PyTree) -> dict[str, Any]:
    """Each as a number or a function of time."""
    kind = "parameter" if system.has_defaults else "rate"
    if system.parameters:
        fix = " To change some of them, write `model.args | {...}`."
        _require_keys(args, system.parameters, "args", kind, fix * system.has_defaults)
    if isinstance(args, Mapping):
        for key in sorted(system.reserved.keys() & args.keys()):
            raise ValueError(f"`args` has the key {key!r}, but {system.reserved[key]}.")
        if system.has_defaults:
            known = *system.parameters, *system.overridable
            refuse_other_keys(args, known, "args", kind)
        else:
            _warn_of_slips(system, args)

    def checked(name: str) -> Any:
        value, description = args[name], f"`args[{name!r}]`"
        if callable(value) and not system.has_defaults:
            return lambda t: one_number(value(t), description)
        return one_number(value, description)

    given = [name for name in system.overridable if name in (args or ())]
    values = {name: checked(name) for name in (*system.parameters, *given)}
    return overrides(system, given) | values


def overrides(system: ReactionSystem, given: Collection[str]) -> dict[str, float]:
    """The flag of each value that may be overridden, and a stand-in for that value."""
    flags = {override_flag(name): float(name in given) for name in system.overridable}
    return flags | dict.fromkeys(system.overridable, 0.0)


def _warn_of_slips(system: ReactionSystem, args: Mapping[Any, Any]) -> None:
    """Other keys are ignored, since one dict may also serve the rest of a program."""
    for key in sorted(map(str, args.keys() - set(system.parameters))):
        hint = nearest(key, system.parameters, " Is it a misspelling of {!r}?")
        if key in system.index:
            hint = " To set that species, put it in `y0`."
        if hint:
            message = f"`args` has the key {key!r}, which the model does not use."
            warnings.warn(message + hint, stacklevel=1)


def timed_among(values: Mapping[str, Any]) -> frozenset[str]:
    return frozenset(name for name, value in values.items() if callable(value))
