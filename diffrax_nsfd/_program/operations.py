"""What each of JAX's operations is called, and which programs it holds.

JAX adds operations often. So every table in this folder lists those that are known to
be harmless, and an analysis assumes the worst of any other.
"""

import functools as ft
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core
from jax.extend.core import Jaxpr

# Newer JAX has merged these two classes, and may drop the second name.
PROGRAMS = Jaxpr, getattr(jax.extend.core, "ClosedJaxpr", Jaxpr)
# Each runs one program on its operands, and may be replaced by that program.
CALLS = set(
    """checkpoint closed_call composite core_call eval_jaxpr jit remat2 table
    xla_metadata_call""".split()
)
# So do these, but they have rules of their own for derivatives or for batches.
CUSTOM_CALLS = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
# What runs in these cannot be seen.
CALLBACKS = {"pure_callback", "io_callback", "ffi_call"}
# JAX is moving its operations into classes, which all share one primitive.
_CLASSES = {
    "CheckpointName": "name",
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "Nonzero": "nonzero",
    "RematTraced": "checkpoint",
    "Scan3": "scan3",
    "SearchSorted": "searchsorted",
}


def name_of(eqn: Any) -> str:
    """The same for an operation's older form and its newer one."""
    name = eqn.primitive.name
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:
        return "scatter-apply"
    if name == "table" and eqn.params["batches"]:
        return "batch of tables"
    if name != "call_hi_primitive":
        return name
    operation = eqn.params["_prim"]
    while type(operation).__name__ == "VmapOf":
        operation = operation.prim
    has_jvp = sum("jvp" in vars(kind) for kind in type(operation).__mro__) > 1
    custom = "custom_jvp_call" if has_jvp else "custom_vjp_call"
    return _CLASSES.get(type(operation).__name__, custom)


def _programs_within(value: Any) -> Iterator[Any]:
    if isinstance(value, PROGRAMS):
        yield value
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _programs_within(part)


# An equation is hashed by its identity, and each analysis asks for the same ones.
@ft.lru_cache(maxsize=1024)
def _expansion(eqn: Any) -> Any:
    expand = lambda *operands: eqn.primitive.to_lojax(*operands, **eqn.params)
    return jax.make_jaxpr(expand)(*(v.aval for v in eqn.invars))


def held_programs(eqn: Any) -> list[Any]:
    if eqn.primitive.name != "call_hi_primitive":
        return list(_programs_within(list(eqn.params.values())))
    if name_of(eqn) not in CALLS | CUSTOM_CALLS:
        return list(_programs_within(list(eqn.params["_prim"].params.values())))
    return [_expansion(eqn)]


def called_program(eqn: Any) -> Any:
    """For one of the `CALLS` or `CUSTOM_CALLS`."""
    named = (eqn.params.get(key) for key in ("jaxpr", "call_jaxpr", "call"))
    return next(filter(None, named), None) or held_programs(eqn)[0]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of a program and of every program within it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for program in held_programs(eqn):
            yield from equations(program)


def names_in(jaxpr: Any) -> set[str]:
    return set(map(name_of, equations(jaxpr)))


def filling_with_nan(eqn: Any) -> Any:
    """The same move of entries, with NaN for any whose index is out of range."""
    if "fill_value" not in eqn.params:
        return eqn
    return eqn.replace(params=eqn.params | {"fill_value": float("nan")})
