"""What `steady_state` gives."""

import diffrax as dfx
import equinox as eqx
from jaxtyping import Array, PyTree

from ..._loop.failures import Failure
from ..subject.named import AbstractNamed, Names
from .eigenvalues import Linearisation, spectrum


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
    _failure: Failure
    _args: dict[str, Array]
    _names: Names = eqx.field(static=True)

    @property
    def _solution(self) -> tuple[Array, PyTree]:
        return self._linearisation.t, self.y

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
