"""`ModelReport`: what `check_model` found, as data and as text."""

import dataclasses
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

from .advice import Stiffness
from .exits import Exit
from .stability import Stability

# A sum with more terms than this is shortened, as is a list with more items.
_MAX_TERMS, _MAX_ITEMS = 12, 6


class Total(NamedTuple):
    weights: dict[str, float]
    value: float


def write_sum(weights: Mapping[str, float]) -> str:
    """`S + I + 2 R`, shortened if it is long."""
    terms = [
        f"{'-' if w < 0 else '+'} {'' if abs(w) == 1 else f'{abs(w):.6g} '}{name}"
        for name, w in weights.items()
    ]
    if len(terms) > _MAX_TERMS:
        terms = [*terms[: _MAX_TERMS - 2], "+ ...", terms[-1]]
    return " ".join(terms).removeprefix("+ ")


def _listed(items: list[str], separator: str = "; ") -> str:
    shown, rest = items[:_MAX_ITEMS], items[_MAX_ITEMS:]
    return separator.join(shown + [f"and {len(rest)} more"] if rest else shown)


@dataclasses.dataclass(frozen=True, repr=False)
class ModelReport:
    """Print it, or read its fields."""

    quadratic: bool
    time_dependent: bool
    """If so, the rest describes the rates frozen at `t`, and certifies nothing."""
    caps: tuple[Total, ...] | None
    """Each cap's weights and bound. `None` if there is no domain."""
    input_error: str | None
    """The error that a solve would start with, if any."""
    inward: bool | None
    """Whether the field points inward on every face. `None` if that is undecided."""
    failing_faces: tuple[str, ...]
    """The faces on which it was seen to point outward. A solve may never go there."""
    conserved: tuple[Total, ...] | None
    """A basis of the linear invariants. `None` if the model is too large to search."""
    tangent_bound: float
    limiting_face: str | None
    """The face that sets the tangent bound, or that prevents a certificate."""
    dominance_bound: float
    limiting_column: str | None
    """The state whose column of the Jacobian sets the dominance bound."""
    stiffness: Stiffness | None
    """`None` if the input is bad."""
    solver: str
    """The solver that should be the fastest."""
    step: float | None
    """A fixed step for `ReversibleNSFD`. `None` where adaptive steps are needed."""
    stability: Stability | None
    leaves_domain: Exit | None = None
    """The `face` through which a trial solve left the domain, and the `time`."""
    signed: tuple[str, ...] = ()
    """The states that the domain allows to be negative."""
    call: str | None = None
    """A solve with it, as code that uses `dfx`, `nsfd`, and the arguments' names."""
    switches: tuple[str, ...] = ()
    """The switches that were found, by their formulas or their places in the code."""
    upper: dict[str, float] = dataclasses.field(default_factory=dict)
    """The upper bound of each state that has one."""

    def _rows(self) -> list[tuple[str, str]]:
        field = "quadratic: one linear solve a step"
        if not self.quadratic:
            field = "not quadratic, or has its own split: a root find each step"
        if self.time_dependent:
            field += "; depends on time, so what follows holds at one time only"
        rows = [("field", field)]
        if self.input_error:
            rows.append(("error", self.input_error))
        if self.switches:
            rows.append(("switches", _listed(list(self.switches))))
        if self.caps is None:
            rows.append(("domain", "none"))
        else:
            caps = [f"{write_sum(w)} <= {bound:.6g}" for w, bound in self.caps]
            caps += [f"{name} <= {bound:.6g}" for name, bound in self.upper.items()]
            signed = (
                f" except {_listed(list(self.signed), ', ')}" if self.signed else ""
            )
            inward = {
                True: "yes, on every face",
                False: f"NO, it points outward on {_listed(list(self.failing_faces))}",
                None: "not proved, but no outflow was found",
            }
            rows += [
                ("domain", _listed([f"y >= 0{signed}", *caps])),
                ("inward", inward[self.inward]),
            ]
        if self.leaves_domain is not None:
            face, time = self.leaves_domain
            fails = f"through {face} at t = {time:.4g}, so a solve past that fails"
            rows.append(("leaves domain", fails))
        conserved = "not searched for, at this size"
        if self.conserved is not None:
            totals = [f"{write_sum(w)} = {value:.6g}" for w, value in self.conserved]
            conserved = _listed(totals) or "nothing linear"
        rows.append(("conserved", conserved))

        face = f" ({self.limiting_face})" if self.limiting_face else ""
        tangent = f"{self.tangent_bound:.4g}{face}"
        if self.tangent_bound == 0:
            tangent = f"no certificate{face}; each step is checked as it is taken"
        dominance = "none"
        if self.dominance_bound > 0:
            dominance = f"{self.dominance_bound:.4g} (column {self.limiting_column})"
        rows += [("tangent bound", tangent), ("dominance bound", dominance)]
        if self.stiffness is not None:
            stiff, rate, horizon = dataclasses.astuple(self.stiffness)
            details = f"rates reach {rate:.3g} over a time of {horizon:.3g}"
            rows.append(("stiff", f"{'yes' if stiff else 'no'}: {details}"))
        if (point := self.stability) is not None:
            growth = max((z.real for z in point.eigenvalues), default=0)
            radius = max(map(abs, point.multipliers), default=1)
            rows += [
                ("equilibrium", f"{point.continuous}: largest Re λ = {growth:.4g}"),
                (
                    f"with h = {point.step:g}",
                    f"{point.discrete}: largest |μ| = {radius:.6g}",
                ),
            ]
        if self.step is not None:
            fixed = f"ReversibleNSFD() with ClampedStepSize(), dt0={self.step:g}"
            rows.append(("fixed steps", fixed))
        return [*rows, ("use", self.solver)]

    def __repr__(self) -> str:
        table = "\n".join(
            textwrap.fill(
                text, 80, initial_indent=f"{name:<16} ", subsequent_indent=" " * 17
            )
            for name, text in self._rows()
        )
        return table if self.call is None else f"{table}\n\n{self.call}"
