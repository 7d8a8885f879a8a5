"""What a gradient in reverse mode costs, with the parameters traced."""

import functools as ft

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
from dosing import DRUG, daily
from smooth import Case, age_groups
from timing import best_times, compile_timed, header, row

import diffrax_nsfd as nsfd

RTOL = 1e-6
DAYS = np.linspace(0, 100, 101)
RECORDED, DEFAULT = nsfd.RecordedAdjoint(), dfx.RecursiveCheckpointAdjoint()


def measure(functions, point):
    """For each function, the time of its first call and of a later one."""
    compiled = {name: compile_timed(f, point) for name, f in functions.items()}
    calls = {name: ft.partial(f, point) for name, (f, _) in compiled.items()}
    times = best_times(calls, seconds=1, warm_up=True)
    return {name: np.array([compiled[name][1], times[name]]) for name in functions}


def ratios(ours, other):
    first, later = ours / other
    return f"{later:.2g}", f"{first:.2g}"


def epidemic(factor):
    text = f"S + I -> 2 I; {factor} * b * S * I \n I -> R, g"
    network, y0 = nsfd.ReactionNetwork(text), dict(S=0.99, I=0.01)
    args = lambda p: dict(b=p[0], g=p[1], x=p[2])
    return lambda p, **more: nsfd.simulate(network, DAYS, y0, args(p), **more)["I"]


def of_simulate():
    drug, sir = nsfd.read_antimony(DRUG), epidemic(1)
    cases = {
        "SIR": sir,
        "with a date": epidemic("(0.5 if t > 100 * x else 1)"),
        "with a threshold": epidemic("(1.3 if I > x else 1)"),
        "with a dose": lambda p: sir(p, events=nsfd.Dose("S", 30, p[2])),
        "a year of doses": lambda p: daily(drug, 365, p),
    }
    header("model", "in solves", "its first call", "first calls over SIR's")
    # The first compilation in a process is slower than any other.
    smooth, _ = None, sir(jnp.array([0.5, 0.1, 0.2]))
    for name, solve in cases.items():
        loss = lambda p, solve=solve: jnp.sum(solve(p) ** 2)
        functions = dict(solve=loss, gradient=jax.value_and_grad(loss))
        solved, gradient = measure(functions, jnp.array([0.5, 0.1, 0.2])).values()
        smooth = smooth or (solved[0], gradient[0])
        firsts = f"{solved[0] / smooth[0]:.2g}, {gradient[0] / smooth[1]:.2g}"
        row(name, *ratios(gradient, solved), firsts)


def gradient_under(case, solver, adjoint, dt0=None, **control):
    if dt0 is None:
        control = dict(
            stepsize_controller=dfx.PIDController(RTOL, RTOL / 1e3, **control)
        )

    def loss(args):
        inputs = case.term, solver, 0.0, case.ts[-1], dt0, case.y0, args
        saveat = dfx.SaveAt(ts=case.ts)
        sol = dfx.diffeqsolve(*inputs, saveat=saveat, adjoint=adjoint, **control)
        return jnp.sum(sol.ys**2)

    return jax.value_and_grad(loss)


def of_diffeqsolve():
    model = nsfd.models.vector_host()
    paper = Case(model.term, model.y0, model.args, np.linspace(0, 365, 74))
    guarded = nsfd.Guarded(dfx.Tsit5()), dfx.Tsit5(), None
    cases = {
        "the paper's model, `Guarded(Tsit5())`": (paper, *guarded),
        "SEIR in 16 groups, `Guarded(Tsit5())`": (age_groups(), *guarded),
        "the paper's model, `ReversibleNSFD`": (
            paper,
            nsfd.ReversibleNSFD(),
            dfx.Heun(),
            1.0,
        ),
    }
    header("work", "`RecordedAdjoint`", "first call", "the default", "first call")
    for name, (case, ours, plain, dt0) in cases.items():
        runs = (ours, RECORDED), (ours, DEFAULT), (plain, DEFAULT)
        functions = {i: gradient_under(case, *x, dt0) for i, x in enumerate(runs)}
        recorded, default, other = measure(functions, case.args).values()
        row(name, *ratios(recorded, other), *ratios(default, other))


def of_default_solver():
    """SEIR in 16 groups, whose contact rate is interpolated between weekly values."""
    groups, weeks = age_groups(), np.arange(0, 204.0, 7)
    rates = lambda t, weekly: jnp.array([jnp.interp(t, weeks, weekly), 0.25, 0.2])
    field = lambda t, y, weekly: groups.term.vf(t, y, rates(t, weekly))
    term = nsfd.NonlocalTerm.from_vector_field(field, nsfd.Domain())
    case, guarded = groups._replace(term=term), nsfd.Guarded(dfx.Tsit5())

    def simulated(solver):
        options = dict(solver=solver, rtol=RTOL, atol=RTOL / 1e3)
        ys = lambda x: nsfd.simulate(term, case.ts, case.y0, x, **options).ys
        return jax.value_and_grad(lambda x: jnp.sum(ys(x) ** 2))

    functions = {
        "`Tsit5` with `step_ts`": gradient_under(
            case, dfx.Tsit5(), DEFAULT, step_ts=weeks
        ),
        "default": simulated(None),
        "`Guarded(Tsit5())`": simulated(guarded),
        "`Rodas5P`": simulated(nsfd.Rodas5P()),
    }
    found = measure(functions, 0.5 + 0.1 * np.sin(weeks))
    header("the default's gradient over that of", "time", "first call")
    for name, other in found.items():
        if name != "default":
            row(name, *ratios(found["default"], other))


def recorded_gradients():
    for table in of_simulate, of_diffeqsolve, of_default_solver:
        table()
        print()
