"""Steinebach's Rosenbrock method of order 5."""

from typing import Any, ClassVar

import equinox as eqx

from .._core.rounding import NEGLIGIBLE
from .._guard.proposal import AbstractMethod
from .._linear.choice import LinearSolver
from .._model.field import Field
from .base import Use
from .implicit import AbstractLinearlyImplicit
from .rosenbrock import Rosenbrock, Tableau

# G. Steinebach, BIT Numerical Mathematics 63, 27 (2023).
# fmt: off
_TABLEAU = Tableau(
  gamma=0.21193756319429014,
  a=[
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1.0],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946, 1.0, 1.0],
  ],
  C=[
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
  ],
  c=[0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716,
     0.4288403609558664, 1.0, 1.0, 1.0],
  d=[0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
     2.325825639765069, 0.0, 0.0, 0.0],
  H=[
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
  ],
)
# fmt: on


class Rodas5P(AbstractLinearlyImplicit):
    """Steinebach's Rosenbrock method, kept inside the term's domain. For stiff models.

    Use it with `diffrax.PIDController`. It has order 5 and eight stages, with an error
    estimate and dense output of order 4. It is L-stable and stiffly accurate. A step
    takes one Jacobian, one factorisation and no Newton iteration, for any ODE term.

    **It keeps** linear invariants, equilibria, empty compartments, small populations
    and the domain. A fast state that undershoots zero takes back what it overpaid. Any
    other step that would leave the domain is rejected, or if it is fixed, divided.

    It is not an NSFD scheme: it is not reversible, h̄ says nothing of its steps, and it
    does not use the split of a `NonlocalTerm`.

    **Arguments:**

    `linear_solver`, `max_substeps` and `population_floor` are as for
    [`ReversibleNSFD`][diffrax_nsfd.ReversibleNSFD].

    ??? cite "Reference"

        G. Steinebach, *Construction of Rosenbrock-Wanner method Rodas5P and numerical
        benchmarks within the Julia Differential Equations package*, BIT Numerical
        Mathematics 63, 27 (2023).
    """

    for_stiff_problems: ClassVar[bool] = True
    keeps_to_bound: ClassVar[bool] = False

    linear_solver: LinearSolver = eqx.field(default="auto", kw_only=True)
    max_substeps: int = eqx.field(default=4096, kw_only=True)
    population_floor: float | None = eqx.field(
        default=NEGLIGIBLE, kw_only=True, static=True
    )

    def order(self, terms: Any) -> int:
        return 5

    def error_order(self, terms: Any) -> int:
        return 5

    def _method(self, field: Field, use: Use) -> AbstractMethod:
        # The stages run as a loop, so there is nothing for an elimination to fuse with.
        return Rosenbrock(_TABLEAU, field, self._factoriser(field, use, fuse=False))
