"""Rewrites a field so that the outcome of each of its switches is an input.

A switch is an operation that makes something discrete, such as a truth value, an index
or the side of a kink, out of a number that varies with time or the state. The outcomes
of all of them are the field's mode. With its mode locked, a field is smooth.
"""

import contextlib
import copy
import functools as ft
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util
from jaxtyping import Array

from .._core.rounding import round_to
from .continuity import LOOPS, UNLOCATED_KINKS, is_complex, is_inexact, may_jump_unseen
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
from .sites import Hidden, Reading, Site, idle_equations, join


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
_EXTREMES = {"argmax", "argmin", "reduce_max", "reduce_min"}
_RANKINGS = {"sort", "top_k", "searchsorted"}
# These activation functions are written with `where` or a custom rule, but have no more
# than a kink.
_ACTIVATIONS = {"elu", "hard_tanh", "leaky_relu", "relu", "relu6", "selu"}
# These have a continuous slope, although they are written with kinks.
_SMOOTH_CALLS = {"celu", "logaddexp", "logaddexp2", "softplus"}
# The names under which `jnp.interp` and Diffrax's interpolations are traced.
_INTERPOLATIONS = {"_interp", "evaluate"}
# The result of these is not negative if no operand is.
_KEEPS_SIGN = set(
    "add convert_element_type div integer_pow max min mul pow reduce_sum sqrt".split()
)


class Locker(Rewriter):
    """With no `mode`, each switch takes its own outcome.

    If `releasable`, so does a switch on the state or a knot whose entry of `mode` is
    NaN. An operation with more than `most_kinks` in the state is left as it is.
    """

    def __init__(self, mode: Array | None, most_kinks: float, releasable: bool = False):
        self.mode, self.most_kinks, self.releasable = mode, most_kinks, releasable
        self.dtype = jnp.result_type(float)
        self.sites: list[Site] = []
        self.readings: list[Reading] = []
        self.hidden: list[Hidden] = []
        self.unlocated: list[str] = []  # The places of the kinks that were left.
        self._continuous = False  # Whether this is within a function with no jump,
        self._interpolating = False  # and whether that is an interpolation.
        self._custom = False  # Whether this is within a function with a custom rule.
        self._idle = False  # Whether no derivative passes through this operation.
        self._idle_equations: frozenset = frozenset()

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
        signed &= name not in ("exp", "logistic")
        return found | Source.NONZERO | (Source.SIGNED if signed else Source.NONE)

    def run(self, program: Any, inputs: Sequence[Tagged]) -> list[Tagged]:
        with self._setting(_idle_equations=idle_equations(program)):
            return super().run(program, inputs)

    @contextlib.contextmanager
    def _setting(self, **values: Any) -> Iterator[None]:
        outer = {name: getattr(self, name) for name in values}
        vars(self).update(values)
        yield
        vars(self).update(outer)

    def apply(self, eqn: Any, inputs: list[Tagged]) -> Sequence[Tagged]:
        pairs = zip(inputs, eqn.invars, strict=True)
        if not any(x.source & VARYING and is_inexact(v.aval) for x, v in pairs):
            return self.default(eqn, inputs)
        name = name_of(eqn)
        if name in CALLBACKS or (may_jump_unseen(eqn) and self._may_hide(eqn, inputs)):
            self._note_hidden(eqn, name not in CALLBACKS and not self._custom)
            return self.default(eqn, inputs)
        with self._setting(_idle=self._idle or eqn in self._idle_equations):
            if name in UNLOCATED_KINKS:
                self._locates(eqn, sources(inputs), _COUNTLESS)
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
        survey.hidden, survey.most_kinks = [], 0
        for program in programs:
            run = lambda *xs, program=program: arrays(
                survey.run(program, [Tagged(x, source) for x in xs])
            )
            jax.make_jaxpr(run)(*(v.aval for v in program.invars))
        return bool(survey.sites or survey.hidden)

    def _locates(self, eqn: Any, source: Source, kinks: int) -> bool:
        """A kink in time can shape a pulse. One in the state only bends derivatives."""
        if Source.STATE not in source:
            return True
        if self._idle or self._custom:
            return False
        if kinks > self.most_kinks:
            self.unlocated.append(source_info_util.summarize(eqn.source_info))
        return kinks <= self.most_kinks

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
        found, kink, size = sources(inputs), self._continuous, eqn.outvars[0].aval.size
        if _against_zero(inputs) or (kink and not self._locates(eqn, found, size)):
            return self.default(eqn, inputs)
        a, b = arrays(inputs)
        [outcome] = bind(eqn, lax.stop_gradient([a, b]))
        name = _COMPARISONS[name_of(eqn)]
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
        [natural], name = self.default(eqn, inputs), name_of(eqn)
        if is_complex(eqn.invars[0].aval) or (
            name == "abs" and Source.SIGNED not in inputs[0].source
        ):
            return [natural]
        # At a tie the state is taken, so an empty one has the slope of a small one.
        a, *rest = arrays(sorted(inputs, key=lambda x: Source.STATE not in x.source))
        b = rest[0] if rest else -a
        if a is b or (name == "max" and _against_zero(inputs)):
            return [natural]
        if not self._locates(eqn, natural.source, natural.array.size):
            return [natural]
        first = a <= b if name == "min" else a >= b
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
        name, [(x, source)], axes = name_of(eqn), inputs, eqn.params["axes"]
        [natural], kink = self.default(eqn, inputs), name.startswith("reduce")
        x = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *natural.array.shape)
        if len(x) < 2 or (kink and not self._locates(eqn, source, x[1:].size)):
            return [natural]
        ranked = x if name.endswith("max") else -x
        lead = ranked[1:] - lax.cummax(ranked)[:-1]
        beats = self._switch(eqn, name, source, lead > 0, lead, kink=kink)
        places = jnp.expand_dims(jnp.arange(len(x)), range(1, x.ndim))
        winner = jnp.max(jnp.where(beats, places[1:], 0), axis=0)
        if not kink:
            return [_discrete(winner.astype(eqn.outvars[0].aval.dtype))]
        locked = jnp.where(places == winner, x, 0).sum(axis=0)
        return [Tagged(_keeping_nan(locked, natural.array), natural.source)]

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
        name = eqn.params.get("name")
        if name == "searchsorted":
            return self._lookup(eqn, inputs)
        if name == "signbit":
            [(x, source)] = inputs
            return [_discrete(self._switch(eqn, name, source, x < 0, x))]
        # `elu` has a kink only if it is given an `alpha`.
        if name in _SMOOTH_CALLS or (name == "elu" and len(inputs) == 1):
            return self.default(eqn, inputs)
        table = self._interpolating or _is_interpolation(eqn)
        continuous = self._continuous or table or name in _ACTIVATIONS
        with self._setting(_interpolating=table, _continuous=continuous):
            return self.enter(eqn, inputs)

    def _custom_call(self, eqn: Any, inputs: list[Tagged]) -> Sequence[Tagged]:
        """It takes its value from the locked program, and keeps its own derivative."""
        naturals, before = self.default(eqn, inputs), self._used
        # The choices of a solver or of an error check are no switches of the field.
        if names_in(called_program(eqn)) & {"while", *CALLBACKS}:
            self._note_hidden(eqn, differentiable=False)
            return naturals
        called = {x.params.get("name") for x in called_program(eqn).eqns}
        activation = len(called) == 1 and called <= _ACTIVATIONS
        with self._setting(_custom=self._custom or not activation):
            outputs = self.enter(eqn, inputs)
        if self._used == before:
            return naturals
        if activation:
            return outputs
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
        if knot and not self._locates(eqn, source, index.size * edges.shape[-1]):
            return [_discrete(index)]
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
        fork = copy.copy(self)
        fork.mode, fork.sites, fork.readings = mode, [], []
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
        **dict.fromkeys(_EXTREMES, _extremum),
        **{"rem": _remainder, "atan2": _angle, "cond": _branch, "scan": _loop},
    }


_COUNTLESS = 2**62
_ANY = Source.SIGNED | Source.NONZERO


def _against_zero(inputs: list[Tagged]) -> bool:
    """Within the domain a population can touch zero, but cannot cross it.

    The guard sees to the moment at which it runs out.
    """
    zero = any(Source.NONZERO not in x.source for x in inputs)
    return zero and Source.SIGNED not in sources(inputs)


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
