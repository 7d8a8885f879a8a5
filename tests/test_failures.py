"""Bad input is named, and numerical failure shows in the result."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest

import diffrax_nsfd as nsfd

from .helpers import (
    RATES,
    SATURATING,
    SIR,
    Y0,
    pid,
    saturating,
    sir,
    solve,
    succeeded,
    vector_host,
)

START, K = np.array([0.9, 0.1, 0.0]), np.array([2.0, 0.5])
CONTROLLERS = [dfx.ConstantStepSize(), nsfd.ClampedStepSize(), pid(1e-4, 1e-8)]


def trace(term, y0=START, args=K, **options):
    jax.eval_shape(lambda: solve(term, 0, 1, 0.1, y0, args, **options))


@pytest.mark.parametrize(
    "term",
    [
        nsfd.MassActionTerm(lambda t, y, k: k * y, domain=None),
        nsfd.NonlocalTerm(lambda t, y, z, k: k * y),
    ],
)
def test_singular_step(term):
    # The second is singular only to rounding.
    for rate, h in [(1.0, 2.0), (49.0, 2 / 49)]:
        sol = solve(term, 0, h, h, 1.0, np.asarray(rate), throw=False)
        assert sol.result == dfx.RESULTS.singular


def test_root_finder_that_cannot_converge():
    solver = nsfd.ReversibleNSFD(
        root_finder=optx.Newton(0.0, 0.0), root_find_max_steps=2
    )
    k = {"V": 1.0, "K": 0.3, "drain": 0.5}
    sol = solve(dfx.ODETerm(saturating), 0, 1, 0.5, START, k, solver, throw=False)
    assert sol.result == dfx.RESULTS.nonlinear_divergence


def test_blow_up_is_not_a_success():
    sol = solve(dfx.ODETerm(lambda t, y, args: jnp.exp(y)), 0, 3, 0.1, 0.0, throw=False)
    assert sol.result == dfx.RESULTS.nonlinear_divergence


@pytest.mark.parametrize("controller", CONTROLLERS[::2])
def test_rates_that_turn_nan_on_the_way(controller):
    term = nsfd.MassActionTerm(lambda t, y, args: -jnp.sqrt(1 - t) * y)
    sol = solve(term, 0, 2, 0.1, 1.0, stepsize_controller=controller, throw=False)
    assert sol.result == dfx.RESULTS.nonfinite and sol.ts[0] < 1.2


@pytest.mark.parametrize("controller", CONTROLLERS[::2])
def test_a_solution_that_really_leaves_is_not_a_success(controller):
    # The leak is tiny beside the other state, and opens only after the start.
    f = lambda t, y, k: jnp.stack([k[0] * t + 0 * y[0], -k[1] * t + 0 * y[1]])
    term = nsfd.MassActionTerm(f, nsfd.Domain([(np.array([1.0, 0]), None)]))
    for k, fine in [([0, 0], True), ([0, 1e-9], False), ([1e-3, 0], False)]:
        options = dict(stepsize_controller=controller, throw=False)
        sol = solve(
            term, 0, 5, 0.5, np.array([1e9, 1e-9]), np.array(k, float), **options
        )
        assert succeeded(sol) == fine and sol.ys.min() >= 0


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_one_bad_member_fails_alone_and_at_once(controller):
    term = nsfd.MassActionTerm(sir, nsfd.Domain([(np.ones(3), 1.0)]))
    members = [
        (START, K),
        ([0.9, -0.1, 0], K),
        ([0.9, 0.5, 0], K),
        (START, [2, -0.5]),
        (START, [np.nan, 0.5]),
        (START, K),
    ]
    y0s, ks = (np.array(column, float) for column in zip(*members, strict=True))
    options = dict(stepsize_controller=controller, throw=False)
    run = jax.jit(jax.vmap(lambda y0, k: solve(term, 0, 20, 2, y0, k, **options)))
    sol = run(y0s, ks)
    assert succeeded(sol).tolist() == [True, False, False, False, False, True]
    assert np.all(sol.stats["num_steps"][1:-1] == 1)
    healthy = run(np.tile(START, (6, 1)), np.tile(K, (6, 1)))
    assert np.array_equal(sol.ys[0], healthy.ys[0])


CAPPED = nsfd.MassActionTerm(
    vector_host,
    nsfd.Domain([([1, 1, 0, 0, 0], 1e4), ([0, 0, 1, 1, 1], lambda k: k["M"])]),
)


@pytest.mark.parametrize("controller", CONTROLLERS[:2])
@pytest.mark.parametrize(
    "y0, change, message",
    [
        (Y0 * [1, -1, 1, 1, 1], {}, r"outside the domain: `y\[1\]` is negative"),
        (Y0 * [1, np.nan, 1, 1, 1], {}, r"`y0` is NaN or infinite in `y\[1\]`"),
        (Y0, {"M": 999.0}, "exceeds cap 1"),
        (Y0, {"M": np.nan}, "Cap 1 of the domain has a NaN bound"),
        (Y0, {"Lambda": 0.5}, "does not respect cap 1"),
        (Y0, {"alpha": -0.1}, r"`y\[4\]` keeps falling.*negative rates"),
        (Y0, {"p": -3e-4}, r"`y\[1\]` keeps falling"),
        (Y0, {"q": np.nan}, "NaN rates"),
        (Y0, {"q": 3e3}, "DampedNSFD"),
    ],
)
def test_bad_input_is_named(controller, y0, change, message):
    args = jax.tree.map(np.asarray, RATES | {"M": 1e3} | change)
    with pytest.raises(Exception, match=message):
        solve(CAPPED, 0, 365, 1, y0, args, stepsize_controller=controller)


def test_bad_input_is_named_when_the_field_is_not_quadratic():
    k = jax.tree.map(np.asarray, {"V": -1.0, "K": 0.3, "drain": 0.5})
    with pytest.raises(Exception, match=r"`y\[1\]` keeps falling"):
        solve(SATURATING, 0, 1, 0.1, START, k)
    growth = lambda t, y, args: y / (1 + y)
    term = nsfd.NonlocalTerm.from_vector_field(growth, nsfd.Domain([(1.0, 5.0)]))
    with pytest.raises(Exception, match="does not respect cap 0"):
        solve(term, 0, 1, 0.1, 1.0)


def test_too_stiff_for_fixed_steps_fails_on_the_first():
    for controller in CONTROLLERS[:2]:
        options = dict(stepsize_controller=controller, throw=False)
        sol = solve(SIR, 0, 20, 2, START, np.array([1e9, 0.5]), **options)
        assert (
            sol.result == dfx.RESULTS.max_steps_reached and sol.stats["num_steps"] == 1
        )


def test_iterative_solve_that_does_not_converge():
    solver = nsfd.ReversibleNSFD(
        linear_solver=lx.BiCGStab(1e-14, 1e-14, max_steps=1), max_substeps=4
    )
    sol = solve(SIR, 0, 1, 0.5, START, K, solver, throw=False)
    assert sol.result == dfx.RESULTS.stagnation


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, k: y**3,
        lambda t, y, k: y / (1 + y),
        lambda t, y, k: y * y[0] / y.sum(),
        lambda t, y, k: jnp.minimum(y, 1e9),
        lambda t, y, k: jnp.where(t > 100, y * y * y, y),
    ],
)
def test_field_that_is_not_quadratic_is_refused(f):
    with pytest.raises(ValueError, match="NonlocalTerm.from_vector_field"):
        trace(nsfd.MassActionTerm(f))


@pytest.mark.filterwarnings("ignore:.*Stratonovich")
def test_sde_is_refused():
    noise = dfx.VirtualBrownianTree(0, 1, 1e-3, (), jax.random.key(0))
    terms = dfx.MultiTerm(SIR, dfx.ControlTerm(lambda t, y, args: y, noise))
    with pytest.raises(ValueError, match="ODE terms only.*SDE"):
        trace(terms)


@pytest.mark.parametrize(
    "term, message",
    [
        (nsfd.NonlocalTerm(lambda t, y, z, k: y[:2]), "`phi` must return the same"),
        (nsfd.NonlocalTerm(lambda t, y, z, k: y.sum()), "`phi` must return the same"),
        (nsfd.MassActionTerm(lambda t, y, k: tuple(y)), "`f` must return the same"),
        (nsfd.MassActionTerm(sir, nsfd.Domain([([1, 1], 1)])), "does not match `y0`"),
        (nsfd.MassActionTerm(sir, nsfd.Domain([({"S": 1}, 1)])), "does not match `y0`"),
        (nsfd.MassActionTerm(sir, nsfd.Domain([([1] * 3, START)])), "must be a scalar"),
    ],
)
def test_wrong_shapes_are_named(term, message):
    with pytest.raises(ValueError, match=message):
        trace(term)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: nsfd.NonlocalTerm(sir), r"phi\(t, y, z, args\).*from_vector_field"),
        (lambda: nsfd.MassActionTerm(lambda y: y), r"f\(t, y, args\)"),
        (lambda: nsfd.MassActionTerm(sir, [(START, 1)]), "must be a `Domain`"),
        (lambda: nsfd.MassActionTerm.from_matrices(0, np.eye(2), START), "shapes"),
        (lambda: nsfd.MassActionTerm.from_matrices(np.eye(3), np.eye(3), START), "`P`"),
        (lambda: nsfd.Domain([(-START, 1)]), "non-negative"),
        (lambda: nsfd.Domain((START, 1)), "not a pair"),
        (lambda: nsfd.DampedNSFD(order=3), "2 or 4"),
        (lambda: nsfd.ReversibleNSFD(linear_solver="lu"), "Lineax solver"),
        (lambda: nsfd.DampedNSFD(max_substeps=0), "positive integer"),
        (lambda: nsfd.ClampedStepSize(h_max=0.0), "positive"),
        (lambda: nsfd.max_step_size(SIR, START, K, "paper"), "'tangent' or"),
        (lambda: nsfd.max_step_size(sir, START, K), "Expected a Diffrax term"),
    ],
)
def test_wrong_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
