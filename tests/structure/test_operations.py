"""No analysis takes an operation for smooth, constant or free of switches in error."""

import gc
import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from diffrax_nsfd._program import continuity, intervals
from diffrax_nsfd._program.analysis import analyse
from diffrax_nsfd._program.autonomy import depends_on_time
from diffrax_nsfd._program.forcing import find_forcing
from diffrax_nsfd._program.operations import CALLBACKS, CALLS, CUSTOM_CALLS
from diffrax_nsfd._program.production import read_production
from diffrax_nsfd._program.switches import find_hidden, find_switches
from diffrax_nsfd._program.tracing import trace

ZERO, ONES = jnp.zeros(()), jnp.ones(1)
HAVE_RULES = (
    continuity.NEUTRAL
    | continuity.MULTILINEAR
    | continuity.SWITCHING
    | continuity.LOOPS
    | continuity.POINTWISE
    | (CALLS | CUSTOM_CALLS | CALLBACKS)
    | (continuity._LINEAR_ALGEBRA | continuity._OTHERS | continuity.UNLOCATED_KINKS)
    | {"cond", "scan", "call_hi_primitive"}
)


def stand_in(name):
    """A staircase, under the name of another primitive."""
    primitive = Primitive(name)
    primitive.def_impl(jnp.floor)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(jnp.floor, False))
    return primitive.bind


def test_the_worst_is_assumed_of_every_primitive_that_has_no_rule():
    names = {x.name for x in gc.get_objects() if isinstance(x, Primitive)}
    assert len(names) > 200
    for name in sorted(names - HAVE_RULES | {"one_that_is_yet_to_come"}):
        apply = stand_in(name)
        of_state = trace(lambda t, y, apply=apply: -y * apply(y), ZERO, ONES)
        structure = analyse(of_state, 1)
        assert not structure.smooth and not structure.quadratic, name
        assert read_production(of_state.jaxpr, of_state.known_constants, 1).cyclic, name
        of_time = trace(lambda t, y, apply=apply: y * (apply(t) > 1), ZERO, ONES)
        assert analyse(of_time, 1).timed, name
        for f in of_state, of_time:
            assert [x.name for x in find_hidden(f, True)] == [name]
        assert not find_switches(of_time, True).bounded, name
        assert not find_forcing(of_time).bounded, name
    assert jax.jit(lambda: depends_on_time(of_time, ZERO, ONES))()


def public_functions():
    """Each function of JAX that takes one or two real arrays, as one of a number."""
    spread = lambda x: x * np.array([1.0, -0.7, 0.4]) + np.array([0, 0.3, -1.1])
    forms = {
        "x": lambda g: lambda x: g(spread(x)),
        "x, c": lambda g: lambda x: g(spread(x), np.array([1.3, -0.6, 2.0])),
        "c, x": lambda g: lambda x: g(np.array([1.3, -0.6, 2.0]), spread(x)),
        "matrix": lambda g: lambda x: g(jnp.outer(spread(x), spread(x)) + np.eye(3)),
    }
    modules = lax, jax.nn, jax.scipy.special, jnp, jnp.linalg, jnp.fft
    # These print, write, give bits at random or wait for another device.
    unwanted = "save load print from rng_ psend precv set_ pvary pcast stop_gradient"
    # These are long series of the other operations, and slow to compile.
    unwanted += " beta exp1 expi expn factorial gamma poch"
    for module in modules:
        for name, function in sorted(vars(module).items()):
            if name.startswith(("_", *unwanted.split())) or inspect.isclass(function):
                continue
            for form, wrap in forms.items() if callable(function) else ():
                if (found := as_real(wrap(function))) is not None:
                    yield f"{module.__name__}.{name}({form})", found
                    if form != "x, c":
                        break


def as_real(function):
    def flat(x):
        leaves = map(jnp.ravel, jax.tree.leaves(function(x)))
        parts = [(v.real, v.imag) if jnp.iscomplexobj(v) else (v,) for v in leaves]
        return jnp.concatenate([v.astype(float) for pair in parts for v in pair])

    try:
        with warnings.catch_warnings(action="ignore"):
            return flat if jax.eval_shape(flat, ZERO).size else None
    except Exception:
        return None


GRID = np.linspace(-2.987, 3.021, 2401)


def jumps(values):
    """A step far larger than those beside it. At a pole, those are large too."""
    steps = np.abs(np.diff(values, axis=0))
    beside = np.maximum(steps[:-2], steps[2:])
    return bool(np.any(steps[1:-1] > 1e-6 + 1e3 * beside))


def faults_in(function):
    y = jnp.ones(size := jax.eval_shape(function, ZERO).size)
    f = trace(lambda t, y: function(t), ZERO, y)
    of_state = trace(lambda t, y: function(y[0]), ZERO, y)
    structure, bounder = analyse(of_state, size), intervals.Bounder()

    def bounds(times):
        inputs = *map(bounder.constant, f.constants), intervals.Interval(*times)
        return bounder.run(f.jaxpr, [*inputs, bounder.constant(y)])[0]

    ends = np.stack([GRID[:-1:200], GRID[200::200]], axis=1)
    values, (low, high) = jax.jit(
        lambda: (lax.map(function, GRID), lax.map(bounds, ends))
    )()
    values, finite = np.asarray(values), np.nan_to_num(values, posinf=0, neginf=0)
    if np.ptp(finite, axis=0).any() and not analyse(f, size).timed:
        yield "constant"
    if structure.quadratic and np.abs(np.diff(finite[::400], 3, axis=0)).max() > 1e-4:
        yield "quadratic"
    if jumps(values):
        if structure.smooth:
            yield "smooth"
        if not find_switches(f, True) and not find_hidden(f, True):
            yield "free of switches"
    within = values[:-1].reshape(len(ends), 200, -1).swapaxes(0, 1)
    slack = 1e-6 * (1 + np.abs(within))
    if bounder.bounded and np.any((within < low - slack) | (within > high + slack)):
        yield "bounded"


@pytest.mark.slow
def test_each_claim_holds_for_each_function_of_jax():
    faults, count = {}, 0
    for name, function in public_functions():
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            if found := list(faults_in(function)):
                faults[name] = found
        count += 1
    assert count > 400 and faults == {}
