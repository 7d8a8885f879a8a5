"""The one walk over a jaxpr. Each question about a field gives it a table of rules.

JAX would compile a kernel for each, so the commonest are done in NumPy.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .operations import called_program, name_of

_Value = TypeVar("_Value")
# It takes the interpreter, an equation and its inputs, and gives the outputs.
Rule: TypeAlias = Callable[[Any, Any, list[Any]], Sequence[Any]]


class Interpreter(Generic[_Value]):
    """Runs a program on values that stand for its arrays."""

    # By the name of the primitive. Any other goes to `default`.
    rules: ClassVar[Mapping[str, Rule]] = {}

    def constant(self, array: Any) -> _Value:
        """The value that stands for an array which is written into the program."""
        raise NotImplementedError

    def default(self, eqn: Any, inputs: list[_Value]) -> Sequence[_Value]:
        raise NotImplementedError

    def apply(self, eqn: Any, inputs: list[_Value]) -> Sequence[_Value]:
        rule = self.rules.get(name_of(eqn))
        return self.default(eqn, inputs) if rule is None else rule(self, eqn, inputs)

    def run(self, program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        """`program` is a jaxpr, which may be closed over constants."""
        jaxpr = getattr(program, "jaxpr", program)
        constants = map(self.constant, getattr(program, "consts", ()))
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(variables, [*constants, *inputs], strict=True))
        read = lambda v: self.constant(v.val) if isinstance(v, Literal) else values[v]
        for eqn in jaxpr.eqns:
            outputs = self.apply(eqn, list(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def enter(self, eqn: Any, inputs: list[_Value]) -> list[_Value]:
        """The rule for a call, which runs the function that is called."""
        return self.run(called_program(eqn), inputs)


def bind(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """Carries out one equation on arrays."""
    params = eqn.primitive.get_bind_params(eqn.params)
    with eqn.ctx.manager:
        out = eqn.primitive.bind(*operands, **params)
    return list(out) if eqn.primitive.multiple_results else [out]


def scan_operands(eqn: Any) -> tuple[slice, slice, slice]:
    """Where a `scan` has its constants, its carry, and the arrays that it runs over."""
    if "num_carry" in eqn.params:
        first, count = eqn.params["num_consts"], eqn.params["num_carry"]
    else:  # Newer JAX groups the inputs instead.
        first, count, _ = map(len, eqn.params["ft_in"].unpack())
    return slice(first), slice(first, first + count), slice(first + count, None)


def _broadcast(eqn: Any, x: np.ndarray) -> np.ndarray:
    shape, kept = eqn.params["shape"], eqn.params["broadcast_dimensions"]
    added = tuple(axis for axis in range(len(shape)) if axis not in kept)
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(eqn: Any, x: np.ndarray) -> np.ndarray:
    ends = eqn.params["start_indices"], eqn.params["limit_indices"]
    return x[tuple(map(slice, *ends, eqn.params["strides"] or [1] * x.ndim))]


def _split(eqn: Any, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(eqn.params["sizes"])[:-1], eqn.params["axis"])


def _gather(eqn: Any, x: np.ndarray, indices: np.ndarray) -> np.ndarray | None:
    """Only for single entries of a vector, and within its bounds."""
    single = eqn.params["dimension_numbers"].collapsed_slice_dims == (0,)
    if x.ndim == 1 and single and indices.shape[-1] == 1:
        if np.all((indices >= 0) & (indices < len(x))):
            return x[indices[..., 0]]
    return None


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda eqn, *xs: np.concatenate(xs, eqn.params["dimension"]),
    "gather": _gather,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda eqn, x: x.reshape(eqn.outvars[0].aval.shape),
    "stack": lambda eqn, *xs: np.stack(xs, eqn.params["axis"]),
    "unstack": lambda eqn, x: list(np.moveaxis(x, eqn.params["axis"], 0)),
}


def bind_on_host(eqn: Any, operands: Sequence[Any]) -> list[np.ndarray]:
    rule = _IN_NUMPY.get(eqn.primitive.name)
    out = rule and rule(eqn, *map(np.asarray, operands))
    if out is None:
        out = bind(eqn, list(map(jnp.asarray, operands)))
    return list(map(np.asarray, out if isinstance(out, list) else [out]))
