"""Gives a function both modes of differentiation, to second order, from two loops.

JAX gets reverse mode by transposing a forward derivative, and cannot transpose a loop
of unknown length. So here each derivative is a linear operation whose transpose is
given. That of a second derivative follows from the symmetry of the Hessian.
"""

import dataclasses
import functools as ft
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.tree_util as jtu
from jaxtyping import Array, PyTree

from .in_turn import batched_with, in_turn
from .linear_map import linear_map
from .private import standard_promotion
from .trees import zeros_like


def _perturbed(tangents: Sequence[Array | None]) -> tuple[tuple[int, ...], list[Array]]:
    places = tuple(i for i, x in enumerate(tangents) if x is not None)
    return places, [x for x in tangents if x is not None]


@dataclasses.dataclass(frozen=True, eq=False)
class _Jacobian:
    """With respect to the arrays at these `places`, in a flat list of the inputs."""

    forwards: Callable[[PyTree], PyTree]
    backwards: Callable[[Callable, PyTree, PyTree], PyTree]
    restore: Callable[[list[Array]], PyTree]
    outputs: tuple[jax.ShapeDtypeStruct, ...]
    structure: Any  # Of the outputs.
    members_in_turn: bool
    places: tuple[int, ...] = ()

    def _of(self, places: tuple[int, ...]) -> "_Jacobian":
        return dataclasses.replace(self, places=places)

    def _point(self, arrays: list[Array]) -> list[Array]:
        return [arrays[i] for i in self.places]

    def _with(self, arrays: list[Array], point: Sequence[Array]) -> list[Array]:
        given = dict(zip(self.places, point, strict=True))
        return [given.get(*x) for x in enumerate(arrays)]

    def _along(self, function: Callable, arrays: list[Array], v: list[Array]) -> list:
        moved = lambda point: function(self._with(arrays, point))
        return jax.jvp(moved, (self._point(arrays),), (v,))[1]

    def _push(self, arrays: list[Array], v: list[Array]) -> list[Array]:
        values = lambda arrays: jtu.tree_leaves(self.forwards(self.restore(arrays)))
        return self._along(values, arrays, v)

    def _pull(self, arrays: list[Array], u: list[Array]) -> list[Array]:
        inputs_at = lambda point: self.restore(self._with(arrays, point))
        return self.backwards(
            inputs_at, self._point(arrays), self.structure.unflatten(u)
        )

    def _run(
        self, transposed: bool, arrays: list[Array], x: list[Array]
    ) -> list[Array]:
        product = standard_promotion()(self._pull if transposed else self._push)
        return (
            in_turn(product, arrays, x) if self.members_in_turn else product(arrays, x)
        )

    def times(
        self, arrays: list[Array], x: list[Array], transposed: bool
    ) -> list[Array]:
        """A product that JAX can both transpose and differentiate."""
        push, pull = (
            ft.partial(self._product, y) for y in (transposed, not transposed)
        )
        like = self._point(arrays) if transposed else self.outputs
        return linear_map(push, pull, arrays, x, like)

    def _product(self, transposed: bool, arrays: list[Array], x: list[Array]) -> list:
        call = eqx.filter_custom_jvp(ft.partial(self._run, transposed))

        @call.def_jvp
        @standard_promotion()
        def _(primals: tuple, tangents: tuple) -> tuple[list, list]:
            out = call(*primals)
            arrays, x = primals
            places, w = _perturbed(tangents[0])
            terms = [self._second(transposed, arrays, x, places, w)] if w else []
            if any(dx is not None for dx in tangents[1]):
                pairs = zip(x, tangents[1], strict=True)
                dx = [jnp.zeros_like(a) if da is None else da for a, da in pairs]
                terms.append(self.times(arrays, dx, transposed))
            return out, [sum(x[1:], x[0]) for x in zip(*terms, strict=True)]

        return call(arrays, x)

    def _second(
        self,
        transposed: bool,
        arrays: list[Array],
        x: list[Array],
        places: tuple[int, ...],
        w: list[Array],
    ) -> list[Array]:
        """How the product with `x` changes as the inputs at `places` move by `w`."""
        other = self._of(places)

        def push(known: tuple, w: list[Array]) -> list[Array]:
            product = lambda arrays: self._run(transposed, arrays, known[1])
            return other._along(product, known[0], w)

        def pull(known: tuple, y: list[Array]) -> list[Array]:
            u, v = (known[1], y) if transposed else (y, known[1])
            return self._along(lambda arrays: other._run(True, arrays, u), known[0], v)

        like = self._point(arrays) if transposed else self.outputs
        return linear_map(push, pull, (arrays, x), w, like)


def zero_with_jacobian(
    forwards: Callable[[PyTree], PyTree],
    backwards: Callable[[Callable, PyTree, PyTree], PyTree],
    inputs: PyTree,
    like: PyTree,
    members_in_turn: bool = False,
) -> PyTree:
    """Zeros in the form of `like`, with the derivatives of `forwards(inputs)`.

    `backwards(inputs_at, point, cotangents)` gives the gradient at a `point`, whose
    inputs are `inputs_at(point)`. Both need only forward mode, and neither may close
    over a traced array.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    (arrays, treedef), (outputs, structure) = map(jtu.tree_flatten, (arrays, like))
    restore = lambda arrays: eqx.combine(treedef.unflatten(arrays), rest)
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in outputs)
    jacobian = _Jacobian(
        forwards, backwards, restore, shapes, structure, members_in_turn
    )
    call = eqx.filter_custom_jvp(
        lambda arrays: batched_with(zeros_like(list(shapes)), arrays)
    )

    @call.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[list, list]:
        [arrays], (places, v) = primals, _perturbed(tangents[0])
        return call(arrays), jacobian._of(places).times(arrays, v, transposed=False)

    return structure.unflatten(call(arrays))
