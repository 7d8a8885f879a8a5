"""What the methods that factor `I - h J` have in common."""

import abc
import dataclasses
import functools as ft
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.reductions import largest
from .._guard.proposal import AbstractMethod
from .._linear.choice import Factoriser
from .._linear.systems import Scaled
from .._problem.field import Field
from .scheme import Scheme


class AbstractImplicitMethod(AbstractMethod):
    @property
    @abc.abstractmethod
    def factoriser(self) -> Factoriser:
        """The one that its steps use."""

    def resolvent(self, t: Array, h: Array, y: Array) -> Callable[[Array], Array]:
        field = self.field
        J = lambda x: jax.jvp(ft.partial(field.f, t), (y,), (x,))[1]
        K = Scaled(h.astype(y.dtype), J, y, False, field.jacobian_entries(t, y))
        # Few steps need it, so it should be quick to compile.
        system = dataclasses.replace(self.factoriser, pivot=False, fuse=False)(K)

        def solve(b: Array) -> Array:
            x = system.solve(b)
            if not system.rounding(y).normwise:
                return x
            return jnp.where(abs(x) < field.layout.eps**0.5 * largest(x), 0, x)

        return solve


class AbstractSchemeMethod(AbstractImplicitMethod):
    """A method that is made of the paper's steps."""

    scheme: eqx.AbstractVar[Scheme]

    @property
    def field(self) -> Field:
        return self.scheme.field

    @property
    def factoriser(self) -> Factoriser:
        return self.scheme.factorise
