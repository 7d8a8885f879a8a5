"""The error for a malformed model, and the parts of its messages."""

from collections.abc import Iterable
from os.path import commonprefix

# Longer than this, a quotation hides the cause.
_MAX_QUOTED = 60
# A name of this length or more can have two slips in it and still be recognised.
_LONG_NAME = 8


class ReactionError(ValueError):
    """Reaction text or SBML is malformed, or uses something that is not supported.

    `line` counts from 1, or is `None`.
    """

    def __init__(self, cause: str, line: int | None = None):
        super().__init__(cause)
        self.line = line


def quote(text: str) -> str:
    return repr(text if len(text) <= _MAX_QUOTED else text[: _MAX_QUOTED - 3] + "...")


def _within_slips(a: str, b: str, slips: int) -> bool:
    """A slip adds, drops or changes a character, or swaps two."""
    shared = len(commonprefix([a, b]))
    a, b = a[shared:], b[shared:]
    if a == b or slips == 0 or abs(len(a) - len(b)) > slips:
        return a == b
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:])]
    if a[:2] == b[:2][::-1]:
        rests.append((a[2:], b[2:]))
    return any(_within_slips(*rest, slips - 1) for rest in rests)


def nearest(word: str, options: Iterable[str], template: str) -> str:
    """`template`, filled in with an option of which `word` is a likely slip, if any."""
    folded, word = {option.casefold(): option for option in options}, word.casefold()
    # Other programs put brackets round a species, to mean its concentration.
    word = word.strip("[]")
    # In SBML, a parameter that is local to a reaction is called `reaction.parameter`.
    for name, option in folded.items():
        if name.endswith(f".{word}") and word not in folded:
            return template.format(option)
    # Of those that are equally near, the one that starts most alike comes first.
    names = sorted(folded, key=lambda name: -len(commonprefix([word, name])))
    for slips in range(3 if len(word) >= _LONG_NAME else 2):
        for name in names:
            # Most short names are one change apart, as `k1` and `k2` are.
            unrelated = slips > 0 and len(name) == len(word) <= 2
            if not unrelated and _within_slips(word, name, slips):
                return template.format(folded[name])
    return ""
