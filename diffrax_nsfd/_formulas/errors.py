"""The error for a malformed model, and the parts of its messages."""

import difflib
from collections.abc import Iterable

# Longer than this, a quotation hides the cause.
_MAX_QUOTED = 60


class ReactionError(ValueError):
    """Reaction text or SBML is malformed, or uses something that is not supported.

    `line` counts from 1, or is `None`.
    """

    def __init__(self, cause: str, line: int | None = None):
        super().__init__(cause)
        self.line = line


def quote(text: str) -> str:
    return repr(text if len(text) <= _MAX_QUOTED else text[: _MAX_QUOTED - 3] + "...")


def nearest(word: str, options: Iterable[str], template: str) -> str:
    """`template`, filled in with the option most like `word`, if any is."""
    folded = {option.casefold(): option for option in options}
    found = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.3)
    return template.format(folded[found[0]]) if found else ""
