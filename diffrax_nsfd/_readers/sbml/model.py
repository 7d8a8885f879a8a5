"""`read_sbml`, and the model that it gives."""

import functools as ft
import math
import numbers
import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._core.private import standard_promotion
from ..._problem.terms import MassActionTerm, NonlocalTerm
from ..formulas.errors import ReactionError
from ..networks.inputs import refuse_other_keys
from ..networks.kinetics import jump_times_of, term_of, values_of
from .document import flattened, libsbml, parse, without_lines
from .translation import Translation, translate
from .xml_text import read_xml


class SBMLModel:
    """What [`read_sbml`][diffrax_nsfd.read_sbml] gives. Solve it from time 0."""

    def __init__(self, translation: Translation, signed: frozenset[str]):
        self._translation, self._signed = translation, signed
        self._system = translation.system

    @ft.cached_property
    def term(self) -> MassActionTerm | NonlocalTerm:
        """The equations, with the domain that the reactions imply.

        It is a `MassActionTerm` if every law has degree two or less in the states.
        A model with events has none, as `diffeqsolve` would ignore them.
        """
        self._require_no_events("term")
        return term_of(self._system, self._signed)

    @property
    def events(self) -> tuple[str, ...]:
        """The ids of its events, which [`simulate`][diffrax_nsfd.simulate] runs."""
        return tuple(event.id for event in self._translation.events)

    def _require_no_events(self, part: str) -> None:
        if self.events:
            raise ReactionError(
                f"This model has events, such as {self.events[0]!r}, and its `{part}` "
                "would ignore them. Solve it with `simulate(model, ts)`."
            )

    @property
    def args(self) -> dict[str, Any]:
        """The file's parameters, compartment sizes and fixed species, by id.

        A reaction's local parameter is `"reaction.parameter"`. What a rule or an
        initial assignment sets is left out, and follows from the rest. Add its id to
        override an initial assignment.

        This is a new dict each time, as `y0` is, so changing it does not change the
        model. Pass the changed dict to the solve.
        """
        # Unlike Python's numbers, NumPy's are not compiled into a solve.
        return {key: np.float64(x) for key, x in self._translation.args.items()}

    @property
    def y0(self) -> dict[str, Any]:
        """`initial(args)`, for the file's own `args`."""
        return self.initial(self.args)

    @standard_promotion()
    def initial(self, args: PyTree) -> dict[str, Any]:
        """The states at time 0: species that react, and whatever has a rate rule.

        Each is as the formulas read it, except that a species which reacts in a
        compartment of varying size is an amount.
        """
        return self._translation.start(args)

    def values(self, t: ArrayLike, y: PyTree, args: PyTree) -> dict[str, Array]:
        """Every species, compartment and parameter, as the formulas read it.

        Pass one time and one state, or `sol.ts` and `sol.ys`.
        """
        self._require_no_events("values")
        formulas = {name: name for name in self._translation.values}
        return values_of(self._system, formulas, t, y, args)

    @property
    def jump_ts(self) -> Any:
        """`jump_times` for the file's own `args`. It warns if a switch repeats."""
        self._require_no_events("jump_ts")
        return jump_times_of(self._system, self.args, None, span_is_optional=True)

    def jump_times(self, args: PyTree, span: tuple[float, float] | None = None) -> Any:
        """The times at which a law switches, for a controller's `jump_ts`, or `None`.

        One that repeats, by `floor`, `ceiling` or `rem`, needs `span=(t0, t1)`. It
        warns of any switch that it cannot list, such as one on a species.
        """
        self._require_no_events("jump_times")
        return jump_times_of(self._system, args, span)

    def __repr__(self) -> str:
        states, given = len(self._system.states), len(self._translation.args)
        return f"<SBMLModel with {states} states and {given} parameters>"


def read_sbml(
    source: str | bytes | os.PathLike,
    *,
    signed: bool | Collection[str] | Mapping[str, bool] = (),
    values: Mapping[str, float] | None = None,
) -> SBMLModel:
    """Reads a model in SBML level 2 or 3. It needs the `sbml` extra.

    **Arguments:**

    - `source`: a path, bytes or text.
    - `signed`: the states that may be negative, besides those that start negative or
        are not species. Give their ids, or `True` for all. A dict such as
        `{"V": False}` can also keep a state from going negative, and `False` keeps them
        all.
    - `values`: numbers by id, for values that the file lacks or to replace its own
        values and initial assignments. A species' is its initial value, as the
        formulas read it.

    **Raises:**

    [`ReactionError`][diffrax_nsfd.ReactionError], with the line, the id and the cause,
    for a document that is malformed or uses what is not supported.
    """
    libsbml()
    document = parse(read_xml(source))
    if not document.isPackageEnabled("comp"):
        return model_of(document.getModel(), signed, values or {})
    flat = flattened(document)
    with without_lines("In the flattened SBML"):
        document = parse(read_xml(flat))
        return model_of(document.getModel(), signed, values or {})


def model_of(
    model: Any,
    signed: bool | Collection[str] | Mapping[str, bool],
    values: Mapping[str, float],
) -> SBMLModel:
    """From libSBML's model."""
    for key, value in values.items():
        if not isinstance(value, numbers.Real) or math.isnan(value):
            raise ValueError(
                f"`values[{key!r}]` must be a number, not {value!r}. To vary or "
                "differentiate it, change it in the model's `args` or `y0` afterwards."
            )
    translation = translate(model, values)
    states = translation.system.states
    if isinstance(signed, bool):
        signed = dict.fromkeys(states, signed)
    elif not isinstance(signed, Mapping):
        signed = dict.fromkeys([signed] if isinstance(signed, str) else signed, True)
    refuse_other_keys(signed, states, "signed", "state")
    start = translation.start(translation.args)
    is_signed = lambda x: signed.get(x, x not in translation.species or start[x] < 0)
    return SBMLModel(translation, frozenset(filter(is_signed, states)))
