"""`ReactionNetwork`: from reactions to a term with its domain."""

import functools as ft
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._problem.terms import MassActionTerm, NonlocalTerm
from ..formulas.errors import ReactionError, quote
from ..formulas.program import stack
from .inputs import one_number, refuse_other_keys
from .kinetics import jump_times_of, term_of, values_of
from .parser import Definition, Reaction, Side, is_species, read_line
from .statements import Statements

MAX_CHARACTERS = 5_000_000
# Keywords, events, values, rate rules, fixed species and comments, as it writes them.
_ANTIMONY = re.compile(
    r"^\W*(model|module|function|species|compartment|const|var|unit|import|ext)\s+[$*\w\"]"
    r"|^\s*end\s*$|(^|:)\s*at\b.*:|(^|;)\s*\w+'?\s*=(?![=>])|\$\w|//|/\*"
)
_USE_ANTIMONY = "If this is Antimony, use `read_antimony`"


class ReactionNetwork:
    """A model written as one reaction a line, and then its rate.

    ```python
    network = ReactionNetwork('''
        S + I -> 2 I, beta / N
        I -> R; Vmax * I / (Km + I)
    ''')
    ```

    After a comma comes a mass-action constant. The reaction runs at that times the
    product of its reactants, with no combinatorial factor. After a semicolon comes the
    whole rate. `y0` and `args` are dicts keyed by species and by parameter, and a
    parameter may be a function of time. `str(network)` gives the text back.

    **Raises:**

    [`ReactionError`][diffrax_nsfd.ReactionError], with the line and the cause.
    """

    species: tuple[str, ...]
    """The species' names, in order of appearance."""

    def __init__(self, text: str):
        if not isinstance(text, str):
            raise TypeError(
                f"Expected the reactions as a string, not {type(text).__name__}. For a "
                "file, pass `path.read_text(encoding='utf-8')`."
            )
        if len(text) > MAX_CHARACTERS:
            raise ReactionError(f"The limit is {MAX_CHARACTERS:,} characters of text.")
        if text.lstrip("\ufeff \t\r\n").startswith(("<?xml", "<sbml")):
            raise ReactionError("On line 1: this is XML. For SBML, use `read_sbml`.", 1)
        statements = Statements()
        for number, line in enumerate(text.splitlines(), start=1):
            with statements.at(number, f"On line {number}, {quote(line.strip())}"):
                try:
                    for statement in read_line(line):
                        statements.add(statement)
                except ReactionError as error:
                    if not _ANTIMONY.search(line.partition("#")[0]):
                        raise
                    raise ReactionError(f"{error}. {_USE_ANTIMONY}") from None
        if not statements.species:
            raise ReactionError(
                "There are no reactions. Write one such as `A -> B, k`."
            )
        self._store(statements)

    def _store(self, statements: Statements) -> None:
        self.species = tuple(statements.species)
        self._statements, self._system = tuple(statements.all), statements.system()

    @classmethod
    def from_stoichiometry(
        cls,
        reactants: Any,
        products: Any,
        rates: Sequence[str | float],
        species: Sequence[str] | None = None,
    ) -> "ReactionNetwork":
        """Builds a network from arrays of coefficients.

        **Arguments:**

        - `reactants`, `products`: non-negative coefficients, with a row for each
            reaction and a column for each species. Those of reactants are whole.
        - `rates`: a name or a number for each reaction.
        - `species`: a name for each column. The default is `X0`, `X1` and so on.
        """
        left, right = np.asarray(reactants, float), np.asarray(products, float)
        if species is None:
            species = [f"X{i}" for i in range(left.shape[-1] if left.ndim else 0)]
        shape = (len(rates), len(species))
        if left.shape != shape or right.shape != shape or 0 in shape:
            raise ReactionError(
                f"`reactants` and `products` need a row for each of the {shape[0]} "
                f"rates and a column for each of the {shape[1]} species, but their "
                f"shapes are {left.shape} and {right.shape}."
            )
        both = np.stack([left, right])
        if not np.all(np.isfinite(both) & (both >= 0) & (left == np.round(left))):
            raise ReactionError(
                "Coefficients must be non-negative, and whole numbers for reactants."
            )
        for name in [*species, *(rate for rate in rates if isinstance(rate, str))]:
            if not isinstance(name, str) or not is_species(name):
                raise ReactionError(
                    f"{name!r} is not a name of letters, digits and `_`."
                )
        if len(set(species)) < len(species):
            raise ReactionError("`species` holds one name twice.")
        names = tuple(map(str, species))

        def side(row: np.ndarray) -> Side:
            return tuple((names[i], float(row[i])) for i in np.flatnonzero(row))

        statements = Statements()
        for name in names:
            statements.add_species(name)
        for row, rate in enumerate(rates):
            rate = str(rate) if isinstance(rate, str) else float(rate) + 0.0
            with statements.at(None, f"In row {row}"):
                statements.add(Reaction(side(left[row]), side(right[row]), rate))
        network = cls.__new__(cls)
        network._store(statements)
        return network

    @property
    def rates(self) -> tuple[str, ...]:
        """The names that `args` must have, in order of appearance."""
        return self._system.parameters

    @ft.cached_property
    def term(self) -> MassActionTerm | NonlocalTerm:
        """The term to solve, with the domain that the reactions imply.

        It is a `MassActionTerm` if every rate has degree two or less in the species.
        """
        return term_of(self._system)

    def state(
        self, amounts: Mapping[str, ArrayLike] | None = None, /, **more: ArrayLike
    ) -> dict[str, Any]:
        """A `y0` with these amounts, and zero for every other species."""
        given = {**(amounts or {}), **more}
        refuse_other_keys(given, self.species, "state", "species")
        names = self._system.states
        values = [one_number(given.get(name, 0.0), f"`{name}`") for name in names]
        return dict(zip(names, stack(values, float), strict=True))

    def values(self, t: ArrayLike, y: PyTree, args: PyTree = None) -> dict[str, Array]:
        """Each species, definition and labelled reaction's rate.

        Pass one time and one state, or `sol.ts` and `sol.ys`.
        """
        named = (
            x.name if isinstance(x, Definition) else x.label for x in self._statements
        )
        formulas = {name: name for name in (*self.species, *named) if name}
        return values_of(self._system, formulas, t, y, args)

    def jump_times(
        self, args: PyTree = None, span: tuple[float, float] | None = None
    ) -> Any:
        """The times at which a rate switches, for a controller's `jump_ts`, or `None`.

        One that repeats, as in `mod(t, 24) < 1`, needs `span=(t0, t1)`. It warns of any
        switch that it cannot list, such as one on a species.
        """
        return jump_times_of(self._system, args, span)

    def __str__(self) -> str:
        return "\n".join(map(str, self._statements))

    def __repr__(self) -> str:
        return f"ReactionNetwork({str(self)!r})"

    def _key(self) -> tuple:
        unordered = lambda x: (frozenset(x.reactants), frozenset(x.products), *x[2:])
        return self._system.states, tuple(
            unordered(x) if isinstance(x, Reaction) else x for x in self._statements
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReactionNetwork) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())
