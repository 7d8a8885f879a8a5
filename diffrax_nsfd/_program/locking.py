"""Rewrites a field so that the outcome of each of its switches is an input.

A switch is an operation that makes something discrete, such as a truth value or an
index, out of a number that varies with time or the state. The outcomes of all of them
are the field's mode. With its mode locked, a field is smooth.
"""

import dataclasses
import functools as ft
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util
from jaxtyping import Array

from .._core.rounding import round_to
from .continuity import LOOPS, is_complex, is_inexact, may_jump_unseen
from .interpreter import bind, scan_operands
from .operations import (
    CALLBACKS,
    CUSTOM_CALLS,
    called_program,
    held_programs,
    name_of,
    names_in,
)
from .primitives import MOVES
from .rewriting import (
    VARYING,
    Rewriter,
    Source,
    Tagged,
    arrays,
    is_float,
    rescan,
    scan_inputs,
    sources,
    tag,
)


@dataclasses.dataclass(frozen=True)
class Site:
    """One operation that switches, on each of `size` entries."""

    name: str
    place: str  # Its file and line.
    size: int
    on_state: bool
    # The field is known to be continuous there, as at a knot of interpolated data.
    kink: bool = False
    knot: bool = False
    # The most by which an entry's outcome can change at one instant.
    reach: int = 1


@dataclasses.dataclass(frozen=True)
class Hidden:
    """An operation within which the field may switch, at no place that can be found."""

    name: str
    place: str
    discrete: bool  # Whether it gives a truth value or an integer.
    # Whether JAX would differentiate it, with no custom rule to vouch for the result.
    differentiable: bool


class Reading(NamedTuple):
    """For each entry of each switch, with those before it in the program locked."""

    outcome: Array  # A whole number, which names the cell that the entry is in.
    # Each is a constant on one edge of the locked cell: the lower, and the upper.
    below: Array
    above: Array


def join(readings: Sequence[Reading], dtype: Any) -> Reading:
    nothing = Reading(*[jnp.zeros(0, dtype)] * 3)
    return Reading(*map(jnp.concatenate, zip(*(readings or [nothing]), strict=True)))


# Under `jit` each of these keeps its name, by which `intervals.py` knows it to be
# monotone. Bounds on its separate parts would be far wider.
@jax.jit
def whole_quotient(x: Array, divisor: Array) -> Array:
    return jnp.round((x - lax.rem(x, divisor)) / divisor)


@jax.jit
def locked_remainder(x: Array, divisor: Array, quotient: Array) -> Array:
    """`x - quotient * divisor`, rounded as the remainder itself is."""
    return _remainder(x, divisor, quotient)


@jax.custom_jvp
def _remainder(x: Array, divisor: Array, quotient: Array) -> Array:
    beyond = whole_quotient(x, divisor) - quotient
    return lax.rem(x, divisor) + jnp.where(beyond == 0, 0, beyond * divisor)


_remainder.defjvps(
    lambda dx, out, *_: jnp.broadcast_to(dx, out.shape),
    lambda dd, _, x, divisor, quotient: -quotient * dd,
    None,
)


_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_STAIRCASES = {"floor", "ceil", "round", "sign", "convert_element_type"}
_KINKS = {"abs", "max", "min"}
_RANKINGS = {"sort", "top_k", "searchsorted"}
# These activation functions are written with `where`, but have no jump. A neural
# network applies them to thousands of numbers, so they do not count as switches.
_ACTIVATIONS = {"celu", "elu", "hard_tanh", "leaky_relu", "selu"}
# These are smooth, although they are written with kinks.
_SMOOTH_CALLS = {"logaddexp", "logaddexp2", "softplus"}
# The names under which `jnp.interp` and Diffrax's interpolations are traced.
_INTERPOLATIONS = {"_interp", "evaluate"}
# The result of these is not negative if no operand is.
_KEEPS_SIGN = set(
    "add convert_element_type div integer_pow max min mul pow reduce_sum sqrt".split()
)


class Locker(Rewriter):
    """With no `mode`, each switch takes its own outcome.

    If `releasable`, so does a switch on the state or a knot whose entry of `mode` is
    NaN.
    """

    def __init__(self, mode: Array | None, releasable: bool = False):
        self.mode, self.releasable = mode, releasable
        self.dtype = jnp.result_type(float)
        self.sites: list[Site] = []
        self.readings: list[Reading] = []
        self.hidden: list[Hidden] = []
        self._interpolating = False  # Whether this is within an interpolation.
        self._custom = False  # Whether this is within a function with a custom rule.

    @property
    def reading(self) -> Reading:
        return join(self.readings, self.dtype)

    @property
    def _used(self) -> int:
        return sum(site.size for site in self.sites)

    def constant(self, array: Any) -> Tagged:
        if isinstance(array, jax.Array) or np.iscomplexobj(array):
            return Tagged(array, Source.SIGNED | Source.NONZERO)
        signed = Source.SIGNED if np.any(np.asarray(array) < 0) else Source.NONE
        return Tagged(array, signed | Source.NONZERO if np.any(array) else signed)

    def source(self, eqn: Any, inputs: list[Tagged]) -> Source:
        name, found = name_of(eqn), sources(inputs) & VARYING
        if name == "stop_gradient" or not any(is_inexact(v.aval) for v in eqn.outvars):
            found = Source.NONE
        if name in MOVES:
            return found | sources(inputs[: MOVES[name]])
        if name == "select_n":
            return found | sources(inputs[1:])
        if name == "convert_element_type":
            return found | (sources(inputs) & ~VARYING)
        signed = name not in _KEEPS_SIGN or Source.SIGNED in sources(inputs)
        return found | Source.NONZERO | (Source.SIGNED if signed else Source.NONE)

    def apply(self, eqn: Any, inputs: list[Tagged]) -> Sequence[Tagged]:
        pairs = zip(inputs, eqn.invars, strict=True)
        if not any(x.source & VARYING and is_inexact(v.aval) for x, v in pairs):
            return self.default(eqn, inputs)
        name = name_of(eqn)
        if name in CALLBACKS or (may_jump_unseen(eqn) and self._may_hide(eqn, inputs)):
            self._note_hidden(eqn, name not in CALLBACKS and not self._custom)
            return self.default(eqn, inputs)
        return super().apply(eqn, inputs)

    def _note_hidden(self, eqn: Any, differentiable: bool) -> None:
        place = source_info_util.summarize(eqn.source_info)
        # A solver also gives counts and flags, beside its solution.
        discrete = not any(is_inexact(v.aval) for v in eqn.outvars)
        discrete |= name_of(eqn) not in CUSTOM_CALLS and any(
            not is_inexact(v.aval) for v in eqn.outvars
        )
        self.hidden.append(Hidden(name_of(eqn), place, discrete, differentiable))

    def _may_hide(self, eqn: Any, inputs: list[Tagged]) -> bool:
        """A loop that cannot be locked is harmless only if nothing in it switches."""
        name, programs = name_of(eqn), held_programs(eqn)
        if name not in LOOPS:
            return True
        if name == "custom_linear_solve":
            # The solution is fixed by the matrix, whatever choices the solver makes.
            programs = [eqn.params["jaxprs"].matvec]
        survey, source = self._fork(None), sources(inputs) | _ANY
        survey.hidden = []
        for program in programs:
            run = lambda *xs, program=program: arrays(
                survey.run(program, [Tagged(x, source) for x in xs])
            )
            jax.make_jaxpr(run)(*(v.aval for v in program.invars))
        return bool(survey.sites or survey.hidden)

    def _switch(
        self,
        eqn: Any,
        name: str,
        source: Source,
        outcome: Array,
        levels: Callable[[Array], tuple[Any, Any]] | Any,
        **options: Any,
    ) -> Array:
        """Records a switch, and gives the outcome that the field is to use."""
        place = source_info_util.summarize(eqn.source_info)
        site = Site(name, place, outcome.size, Source.STATE in source, **options)
        own = lax.stop_gradient(outcome).astype(self.dtype)
        # A NaN would differ from every mode, itself included.
        own = used = jnp.where(jnp.isnan(own), 0, own)
        if self.mode is not None:
            used = self.mode[self._used :][: site.size].reshape(outcome.shape)
            if self.releasable and (site.on_state or site.knot):
                used = jnp.where(jnp.isnan(used), own, used)
        used = used.astype(outcome.dtype)
        edges: Any = levels(used) if callable(levels) else (levels, levels)
        if self._custom and site.on_state:
            # The custom rule does not know of the lock, so its derivative is wrong in
            # a stage beyond the threshold. With no level, a jump here gives NaN.
            edges = 0, 0
        flat = lambda x: jnp.broadcast_to(x, outcome.shape).astype(self.dtype).ravel()
        self.sites.append(site)
        self.readings.append(Reading(*map(flat, (own, *edges))))
        return used

    def _comparison(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        # Within the domain a population can touch zero, but cannot cross it. The guard
        # sees to the moment at which it runs out.
        found = sources(inputs)
        against_zero = any(Source.NONZERO not in x.source for x in inputs)
        if against_zero and Source.SIGNED not in found:
            return self.default(eqn, inputs)
        a, b = arrays(inputs)
        [outcome] = bind(eqn, lax.stop_gradient([a, b]))
        name = _COMPARISONS[name_of(eqn)]
        kink = self._interpolating and Source.STATE not in found
        return [_discrete(self._switch(eqn, name, found, outcome, a - b, kink=kink))]

    def _staircase(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        name, [(x, source)], out = name_of(eqn), inputs, eqn.outvars[0].aval
        if name == "convert_element_type":
            if not jnp.issubdtype(out.dtype, jnp.integer):
                return self.default(eqn, inputs)
            name = "astype"
        if name == "sign" and Source.SIGNED not in source:
            return [_discrete(*bind(eqn, [x]))]
        [outcome] = bind(eqn, [lax.stop_gradient(x)])
        used = self._switch(eqn, name, source, outcome, x, reach=1 + (name == "sign"))
        return [_discrete(_keeping_nan(used, x) if is_float(out) else used)]

    def _remainder(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        x, divisor = arrays(inputs)
        outcome = whole_quotient(*lax.stop_gradient((x, divisor)))
        used = self._switch(eqn, "mod", sources(inputs), outcome, x / divisor)
        source = self.source(eqn, inputs)
        return [Tagged(locked_remainder(x, divisor, used), source)]

    def _kink(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        """A kink in time can shape a pulse. One in the state is left to the controller.

        The derivative has no jump there, and a neural network has thousands of them.
        """
        [natural], name = self.default(eqn, inputs), name_of(eqn)
        if Source.STATE in natural.source or is_complex(eqn.invars[0].aval):
            return [natural]
        a, b = (inputs[0].array, -inputs[0].array) if name == "abs" else arrays(inputs)
        first = a < b if name == "min" else a > b
        first = self._switch(eqn, name, natural.source, first, a - b, kink=True)
        locked = _keeping_nan(jnp.where(first, a, b), natural.array)
        return [Tagged(locked, natural.source)]

    def _angle(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        """`atan2(y, x)` jumps by a whole turn where `y` changes sign, if `x < 0`."""
        [natural], (y, x) = self.default(eqn, inputs), arrays(inputs)
        if Source.NONZERO not in inputs[0].source:
            # This is the angle of a real number, which jumps by half a turn at zero.
            negative = self._switch(eqn, "atan2", sources(inputs), x < 0, x)
            return [Tagged(jnp.where(negative, math.pi, 0 * y), natural.source)]
        if not all(Source.SIGNED in operand.source for operand in inputs):
            return [natural]
        below = jnp.broadcast_to(y < 0, natural.array.shape)
        locked = self._switch(eqn, "atan2", sources(inputs), below, y)
        turns = jnp.where(x < 0, below.astype(y.dtype) - locked, 0)
        return [Tagged(natural.array + 2 * math.pi * turns, natural.source)]

    def _extremum(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        """`argmax` as comparisons: it is the last entry to beat all those before it."""
        name, [(x, source)], [axis] = name_of(eqn), inputs, eqn.params["axes"]
        x = jnp.moveaxis(x if name == "argmax" else -x, axis, 0)
        lead = x[1:] - lax.cummax(x)[:-1]
        beats = self._switch(eqn, name, source, lead > 0, lead)
        places = jnp.expand_dims(jnp.arange(1, len(x)), range(1, x.ndim))
        winner = jnp.max(jnp.where(beats, places, 0), axis=0, initial=0)
        return [_discrete(winner.astype(eqn.outvars[0].aval.dtype))]

    def _ranking(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        """A change in a ranking ends a piece of the step, as any switch does.

        But there is no level to say how that moment moves, so a derivative through it
        is NaN.
        """
        name = eqn.params.get("name", name_of(eqn))
        locked = lambda x: self._switch(eqn, name, Source.STATE, x, 0, reach=0)
        pairs = zip(self.default(eqn, inputs), eqn.outvars, strict=True)
        return [x if is_float(v.aval) else _discrete(locked(x.array)) for x, v in pairs]

    def _call(self, eqn: Any, inputs: list[Tagged]) -> Sequence[Tagged]:
        name, on_state = eqn.params.get("name"), Source.STATE in sources(inputs)
        if name == "searchsorted":
            return self._lookup(eqn, inputs)
        if name == "signbit":
            [(x, source)] = inputs
            return [_discrete(self._switch(eqn, name, source, x < 0, x))]
        if name in _SMOOTH_CALLS or (name in _ACTIVATIONS and on_state):
            return self.default(eqn, inputs)
        outer = self._interpolating
        self._interpolating = outer or _is_interpolation(eqn)
        outputs = self.enter(eqn, inputs)
        self._interpolating = outer
        return outputs

    def _custom_call(self, eqn: Any, inputs: list[Tagged]) -> Sequence[Tagged]:
        """It takes its value from the locked program, and keeps its own derivative."""
        naturals, before = self.default(eqn, inputs), self._used
        # The choices of a solver or of an error check are no switches of the field.
        if names_in(called_program(eqn)) & {"while", *CALLBACKS}:
            self._note_hidden(eqn, differentiable=False)
            return naturals
        outer, self._custom = self._custom, True
        outputs = self.enter(eqn, inputs)
        self._custom = outer
        if self._used == before:
            return naturals
        return [
            Tagged(round_to(x.array, out.array), x.source | out.source)
            if is_float(v.aval)
            else out
            for x, out, v in zip(naturals, outputs, eqn.outvars, strict=True)
        ]

    def _lookup(self, eqn: Any, inputs: list[Tagged]) -> Sequence[Tagged]:
        edges, x, *sorter = arrays(inputs)
        knot, source = self._interpolating, sources(inputs)
        [index] = bind(eqn, lax.stop_gradient(arrays(inputs)))
        if knot and Source.STATE in source:
            return [_discrete(index)]  # A curve in the state has only kinks.
        if sorter or index.shape[: edges.ndim - 1] != edges.shape[:-1]:
            return self._ranking(eqn, inputs)
        if edges.ndim > 1 and jnp.shape(x) != index.shape:
            x = jnp.broadcast_to(x, index.shape)
        levels = lambda cell: tuple(x - edge for edge in _edges_around(edges, cell))
        options = dict(kink=knot, knot=knot, reach=edges.shape[-1])
        name = "interpolation" if knot else "searchsorted"
        return [_discrete(self._switch(eqn, name, source, index, levels, **options))]

    def _fork(self, mode: Array | None) -> "Locker":
        """For a part of the program whose switches are recorded apart."""
        fork = Locker(mode, self.releasable)
        fork._interpolating, fork._custom = self._interpolating, self._custom
        fork.hidden = self.hidden
        return fork

    def _branch(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        """The switches of every branch are read. Those not taken count as at rest."""
        (index, _), *operands = inputs
        branches, found, before = [], [], self._used

        def run(program: Any, mode: Array | None) -> list[Any]:
            return arrays(self._fork(mode).run(program, operands))

        for number, program in enumerate(eqn.params["branches"]):
            mode = None if self.mode is None else self.mode[self._used :]
            branches.append(ft.partial(run, program, mode))
            found += (fork := self._fork(mode)).run(program, operands)
            if_taken = ft.partial(jnp.where, index == number)
            self.sites += fork.sites
            self.readings += [Reading(*(if_taken(x, 0) for x in fork.reading))]
        outputs = bind(eqn, arrays(inputs))
        if self._used > before:
            outputs = lax.switch(index, branches)
        return [Tagged(x, sources(found)) for x in outputs]

    def _loop(self, eqn: Any, inputs: list[Tagged]) -> list[Tagged]:
        """Each pass through the loop has switches of its own."""
        program, length = eqn.params["jaxpr"], eqn.params["length"]
        inputs = scan_inputs(eqn, inputs)
        carry = scan_operands(eqn)[1]
        inputs[carry] = [x._replace(source=x.source | _ANY) for x in inputs[carry]]
        survey = self._fork(None)
        once = lambda *xs: arrays(survey.run(program, tag(xs, inputs)))
        jax.make_jaxpr(once)(*program.in_avals)
        if not survey.sites or not length:
            return self.default(eqn, inputs)

        def body(values: list[Tagged], mode: Array | None) -> tuple[list, Reading]:
            fork = self._fork(mode)
            return fork.run(program, values), fork.reading

        # The entries are kept in the order in which the loop reaches them.
        ordered = lambda rows: rows[::-1] if eqn.params["reverse"] else rows
        modes, shape = None, (length, survey._used)
        if self.mode is not None:
            modes = ordered(self.mode[self._used :][: math.prod(shape)].reshape(shape))
        outputs, rows = rescan(eqn, inputs, body, modes)
        self.sites += survey.sites * length
        self.readings.append(Reading(*(ordered(x).ravel() for x in rows)))
        return outputs

    rules = {
        **dict.fromkeys(Rewriter.rules, _call),
        **dict.fromkeys(CUSTOM_CALLS, _custom_call),
        **dict.fromkeys(_COMPARISONS, _comparison),
        **dict.fromkeys(_STAIRCASES, _staircase),
        **dict.fromkeys(_KINKS, _kink),
        **dict.fromkeys(_RANKINGS, _ranking),
        **dict.fromkeys(["argmax", "argmin"], _extremum),
        **{"rem": _remainder, "atan2": _angle, "cond": _branch, "scan": _loop},
    }


_ANY = Source.SIGNED | Source.NONZERO


def _is_interpolation(eqn: Any) -> bool:
    """Another function may have the name of one."""
    if eqn.params.get("name") not in _INTERPOLATIONS:
        return False
    return any(x.params.get("name") == "searchsorted" for x in eqn.params["jaxpr"].eqns)


def _edges_around(edges: Array, cell: Array) -> tuple[Array, Array]:
    """The lower and upper edge of each cell. The outermost cells have one for both."""
    flat = cell.reshape(*edges.shape[:-1], -1)
    at = lambda i: jnp.take_along_axis(edges, i, -1, "clip").reshape(cell.shape)
    return at(jnp.maximum(flat - 1, 0)), at(flat)


def _discrete(array: Array) -> Tagged:
    return Tagged(array, _ANY)


def _keeping_nan(locked: Array, natural: Array) -> Array:
    return jnp.where(jnp.isnan(natural), jnp.nan, locked)
