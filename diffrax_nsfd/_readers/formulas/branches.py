"""Moves a definition that can be NaN into the branches that use it.

In `ramp := log(t - lag)` and `piecewise(k * ramp, t > lag, 0)`, the definition is NaN
while it is not used. Its derivative would spoil the gradient for `lag` all the same. A
branch that is not taken is cut off from its inputs, so the definition is safe in there.
"""

import contextlib
from collections.abc import Sequence

from .errors import ReactionError
from .expression import (
    Call,
    Definitions,
    Expression,
    is_call,
    parts,
    substitute,
    within_limits,
)

# The operators that are NaN or infinite at some finite operands.
_PARTIAL = """arccos arccosh arcsin arctanh factorial lgamma log log10 log1p log2 power
reciprocal sqrt""".split()
# Each use of a definition copies it, and copies within copies multiply. So a longer one
# stays where it is.
_MAX_SYMBOLS = 16


def inline_into_branches(
    definitions: Definitions, formulas: Sequence[Expression]
) -> tuple[Definitions, Sequence[Expression]]:
    used = definitions.used_by(formulas)
    everything = [*formulas, *(definitions[name] for name in used)]
    if not any(
        is_call(x, "piecewise") for formula in everything for x in parts(formula)
    ):
        return definitions, formulas
    written_out: dict[Expression, Expression] = {}

    def inlined(formula: Expression) -> Expression:
        return substitute(formula, lambda leaf: written_out.get(leaf, leaf))

    def rewritten(formula: Expression) -> Expression:
        if not isinstance(formula, Call):
            return formula
        operands = list(map(rewritten, formula.operands))
        if formula.operator == "piecewise":
            operands[::2] = map(inlined, operands[::2])
        return within_limits(formula.operator, *operands)

    # A formula that would grow too large stays as it was.
    def if_small(formula: Expression) -> Expression:
        with contextlib.suppress(ReactionError):
            return rewritten(formula)
        return formula

    for name in used:
        partial = lambda x: is_call(x, *_PARTIAL) or x in written_out
        if any(map(partial, parts(definitions[name]))):
            with contextlib.suppress(ReactionError):
                whole = inlined(definitions[name])
                if not isinstance(whole, Call) or whole.size <= _MAX_SYMBOLS:
                    written_out[name] = whole
    kept = {name: if_small(definitions[name]) for name in used}
    return Definitions(kept), list(map(if_small, formulas))
