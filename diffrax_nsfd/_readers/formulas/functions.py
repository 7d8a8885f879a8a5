"""The functions that a formula may call, under MathML's names and the usual others."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

from .errors import ReactionError, nearest, quote
from .expression import Expression, within_limits

_TRIGONOMETRIC = "sin cos tan sinh cosh tanh".split()
# Operators of one operand that NumPy and JAX have under the same name.
ELEMENTARY = {
    *"abs ceil exp expm1 floor log log10 log1p log2 sign sqrt".split(),
    *_TRIGONOMETRIC,
    *(f"arc{name}" for name in _TRIGONOMETRIC),
}
COMPARISONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_RECIPROCALS = dict(
    zip("csc sec cot csch sech coth".split(), _TRIGONOMETRIC, strict=True)
)
_ALIASES = {
    "ln": "log",
    "ceiling": "ceil",
    "gammaln": "lgamma",
    "pow": "power",
    "minimum": "min",
    "maximum": "max",
    **{f"a{name}": f"arc{name}" for name in _TRIGONOMETRIC},
}

_Builder = Callable[..., Expression]


def divide(a: Expression, b: Expression) -> Expression:
    return within_limits("multiply", a, within_limits("reciprocal", b))


def _operator(name: str) -> _Builder:
    return lambda *operands: within_limits(name, *operands)


def _fold(name: str, empty: float = math.nan) -> _Builder:
    return lambda *xs: within_limits(name, *xs) if xs else empty


def _chain(name: str) -> _Builder:
    return lambda *xs: all_of([within_limits(name, *pair) for pair in pairwise(xs)])


def all_of(conditions: Sequence[Expression]) -> Expression:
    return conditions[0] if len(conditions) == 1 else within_limits("and", *conditions)


def _quotient(a: Expression, b: Expression) -> Expression:
    ratio = divide(a, b)
    whole = within_limits("floor", within_limits("abs", ratio))
    return within_limits("multiply", within_limits("sign", ratio), whole)


def _piecewise(*operands: Expression) -> Expression:
    """Values and their conditions by turns, then the value if none holds."""
    if len(operands) % 2 == 0:
        raise ReactionError(
            "`piecewise` lacks the value for when no condition holds. Write "
            "`piecewise(value, condition, otherwise)`"
        )
    return within_limits("piecewise", *operands) if operands[1:] else operands[0]


# The least and the most arguments, and what to build from them.
_FUNCTIONS: dict[str, tuple[int, float, _Builder]] = {
    **{name: (1, 1, _operator(name)) for name in ELEMENTARY},
    **{name: (1, 1, _operator(name)) for name in ("factorial", "lgamma", "not")},
    **{name: (2, 2, _operator(name)) for name in ("power", "mod", "rem")},
    **{name: (1, math.inf, _fold(name)) for name in ("min", "max")},
    **{name: (2, math.inf, _chain(name)) for name in COMPARISONS},
    **{
        name: (1, 1, lambda x, f=f: divide(1.0, within_limits(f, x)))
        for name, f in _RECIPROCALS.items()
    },
    **{
        f"arc{name}": (1, 1, lambda x, f=f: within_limits(f"arc{f}", divide(1.0, x)))
        for name, f in _RECIPROCALS.items()
    },
    "neq": (2, 2, _operator("neq")),
    "and": (0, math.inf, _fold("and", 1.0)),
    "or": (0, math.inf, _fold("or", 0.0)),
    "xor": (0, math.inf, _fold("xor", 0.0)),
    "implies": (2, 2, lambda a, b: within_limits("or", within_limits("not", a), b)),
    "quotient": (2, 2, _quotient),
    "piecewise": (1, math.inf, _piecewise),
    "where": (3, 3, lambda condition, a, b: _piecewise(a, condition, b)),
}


def check_count(name: str, count: int, least: int, most: float) -> None:
    if not least <= count <= most:
        expected = f"{least} or more" if most == math.inf else f"{most}"
        plural = "" if expected == "1" else "s"
        raise ReactionError(f"`{name}` takes {expected} argument{plural}, not {count}")


def apply(name: str, operands: Sequence[Expression]) -> Expression:
    if (found := _FUNCTIONS.get(_ALIASES.get(name, name))) is None:
        hint = nearest(name, [*_FUNCTIONS, *_ALIASES], " The nearest is `{}`.")
        raise ReactionError(
            f"{quote(name)} is not a known function.{hint} Write `*` for a product, "
            "and a rate that is a function of time by its name alone"
        )
    check_count(name, len(operands), *found[:2])
    return found[2](*operands)
