"""What `steady_state` gives."""

from typing import NamedTuple

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.failures import Failure
from ..._core.orders import up_to_order
from ..._core.private import standard_promotion
from ..._core.rounding import ULPS, round_to, scattered
from ..._program.singularities import regularise
from ..._program.tracing import Traced
from ..subject.named import AbstractNamed, Names

_EXACT_DERIVATIVES = 3
_TOO_HIGH = "An eigenvalue has only three derivatives here. Take differences of those."


class Linearisation(NamedTuple):
    """Every array may have the same leading axes, for the members of a batch."""

    f: Traced
    t: Array
    y: Array
    probe: Array
    found: Array


def _count_totals(jacobians: Array, f: Array, probe: Array) -> Array:
    """The number of totals that the field conserves.

    The weights of a total are at right angles to the field, and to each column of its
    Jacobian, at every state. So this is the rank that those vectors lack.
    """
    columns = jnp.column_stack([*(jacobians * probe), f])
    columns = jnp.where(jnp.isfinite(columns), columns, 0)
    # Each state is taken in units of its own change, or a slow one would seem constant.
    for axis in 1, 0:
        sizes = jnp.abs(columns).max(axis=axis, keepdims=True)
        columns /= jnp.where(sizes > 0, sizes, 1)
    values = jnp.linalg.svdvals(columns)
    return jnp.sum(values <= ULPS * jnp.finfo(values.dtype).eps * values[0])


@eqx.filter_jit
@standard_promotion()
def spectrum(at: Linearisation) -> tuple[Array, Array]:
    """The `eigenvalues` and the `stable` of a `SteadyState`."""
    if at.found.ndim:
        return jax.vmap(spectrum)(at)
    f = lambda y: regularise(at.f)(at.t, y)
    points = jnp.stack([at.y, at.probe, scattered(at.probe[::-1] / 2, 1)[::-1]])
    jacobians = lax.map(jax.jacfwd(f), points)
    totals = _count_totals(*lax.stop_gradient((jacobians, f(at.probe), at.probe)))
    values = jnp.linalg.eigvals(jnp.where(at.found, jacobians[0], 0))

    # Rounding has moved the eigenvalue of each total slightly off zero.
    of_total = jnp.argsort(jnp.argsort(jnp.abs(values))) < totals
    noise = ULPS * jnp.finfo(at.y.dtype).eps * jnp.abs(values).max()
    stable = at.found & jnp.all(of_total | (values.real < -noise))
    order = jnp.lexsort((-values.imag, -values.real, of_total))
    return jnp.where(at.found, jnp.where(of_total, 0, values)[order], jnp.nan), stable


def leading_eigenvalue(matrix: Array) -> Array:
    """The largest real part. Its derivatives need only that eigenvalue to be simple."""
    fixed, size = lax.stop_gradient(matrix), len(matrix)
    values, vectors = jnp.linalg.eig(fixed)
    value, vector = (x[..., jnp.argmax(values.real)] for x in (values, vectors))
    shifted, corner = fixed - value * jnp.eye(size, dtype=matrix.dtype), 0 * value
    bordered = jnp.block([[shifted, -vector[:, None]], [vector.conj(), corner]])

    def residual(x: Array) -> Array:
        image = jnp.matmul(matrix, x[:-1], precision="highest")
        return jnp.append(image - x[-1] * x[:-1], jnp.vdot(vector, x[:-1]) - 1)

    # Each of these steps is zero in value, and makes one more derivative exact.
    x, inverse = jnp.append(vector, value), jnp.linalg.inv(bordered)
    for _ in range(_EXACT_DERIVATIVES):
        x -= jnp.matmul(inverse, residual(x), precision="highest")
    return up_to_order(_EXACT_DERIVATIVES, _TOO_HIGH, round_to(x[-1].real, value.real))


@eqx.filter_jit
@standard_promotion()
def _invasion_rate(at: Linearisation) -> Array:
    if at.found.ndim:
        return jax.vmap(_invasion_rate)(at)
    J = jnp.where(at.found, jax.jacfwd(lambda y: regularise(at.f)(at.t, y))(at.y), 0)
    own, absent = jnp.diag(J), at.y == 0
    feeds = (J != 0) & ~jnp.eye(len(J), dtype=bool)

    def passive(among: Array) -> Array:
        """Those that others only fill, as the recovered, and those that do nothing."""
        fed, feeding = jnp.any(feeds & among, 1), jnp.any(feeds.T & among, 1)
        return among & ~feeding & jnp.where(fed, own <= 0, own == 0)

    among = lax.while_loop(
        lambda x: passive(x).any(), lambda x: x & ~passive(x), absent
    )
    # Each of the others is given an eigenvalue of its own, too low to lead.
    lowest = 2 * lax.stop_gradient(abs(J).sum()) + jnp.finfo(J.dtype).tiny ** 0.25
    others = -lowest * jnp.diag(jnp.linspace(1, 2, len(J), dtype=J.dtype) * ~among)
    rate = leading_eigenvalue(jnp.where(among & among[:, None], J, others))
    rate = jnp.where(among.any(), rate, jnp.where(absent.any(), 0, -jnp.inf))
    return jnp.where(at.found, rate, jnp.nan)


class SteadyState(AbstractNamed):
    """The result of [`steady_state`][diffrax_nsfd.steady_state]. It is a PyTree.

    `steady[name]` gives any named value at the equilibrium: a state, a definition, a
    parameter or the rate of a reaction.
    """

    y: PyTree
    """The equilibrium, in the form of `y0`, or infinity if none was found."""
    result: dfx.RESULTS
    """`diffrax.RESULTS.successful`, or the failure that is nearest to ours."""
    stats: dict[str, Array]
    """`num_steps`, which counts the steps on the way there."""
    _linearisation: Linearisation
    _refusal: Failure
    _failure: Failure
    _args: dict[str, Array]
    _names: Names = eqx.field(static=True)

    @property
    def _solution(self) -> tuple[Array, PyTree]:
        return self._linearisation.t, self.y

    def explain(self) -> str:
        """Why it failed, or else why a derivative that was taken of it is NaN."""
        return super().explain() or self._names.explain(self._refusal)

    @property
    def eigenvalues(self) -> Array:
        """Those of the Jacobian, one for each state. Asking for them forms that matrix.

        The largest real part comes first, but for an exact zero for each conserved
        total. Those come last.
        """
        return spectrum(self._linearisation)[0]

    @property
    def stable(self) -> Array:
        """Whether each eigenvalue, other than those of the totals, is left of zero."""
        return spectrum(self._linearisation)[1]

    @property
    def invasion_rate(self) -> Array:
        """The rate at which a trace of the absent states would grow, or else die out.

        It is minus infinity if none is absent. Asking for it forms the Jacobian.
        """
        return _invasion_rate(self._linearisation)
