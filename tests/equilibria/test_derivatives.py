"""The derivatives of an equilibrium, and those that must be refused."""

import re

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import finite_differences, pid, succeeded
from .models import ENDEMIC, SIRS, endemic_level, sirs

slow = pytest.mark.slow
both_modes = pytest.mark.parametrize(
    "mode", [jax.grad, pytest.param(jax.jacfwd, marks=slow)]
)


def level(p):
    steady = sirs(p[:5], p[5], throw=False)
    return steady["I"], steady


@both_modes
def test_rates_and_totals_and_what_is_refused(mode):
    slopes = jax.jit(mode(level, has_aux=True))
    at_rest = [0.9, 0.2, 0.13, 0.9, 0.1], [9e-30, 2e-7, 1.3e-7, 9e22, 1e22]
    for p in map(np.array, [*at_rest, [0.9, 0.2, 1e-3, 1, 1e-20]]):
        found, steady = slopes(np.append(p, 0))
        assert_allclose(found[:5], jax.grad(endemic_level)(p), rtol=1e-10)
        # Any death rate at all would end the epidemic.
        assert np.isnan(found[5]) and succeeded(steady)
        assert "would break a conserved total" in steady.explain()
    for p in [0.9, 0.2, 0, 0.9, 0.1, 0], [0.2, 0.2, 0.13, 0.9, 0.1, 0]:
        found, steady = slopes(np.array(p))
        assert np.isnan(found).all() and steady.result == dfx.RESULTS.singular


@slow
def test_a_refusal_is_an_error_that_names_the_fix():
    final = jax.grad(lambda p: sirs(p)["R"])
    with pytest.raises(Exception, match="depends on the path.*nsfd.simulate"):
        final(ENDEMIC.at[2].set(0))
    with pytest.raises(Exception, match="would break a conserved total"):
        jax.grad(lambda death: sirs(ENDEMIC, death)["R"])(0.0)


@slow
@both_modes
def test_seeding_an_absent_population_that_can_invade_is_refused(mode):
    """Above the threshold, the least seed takes S from 1 to 1/4."""
    model = nsfd.ReactionNetwork("""
        S + I -> E + I, beta \n E -> I, 1 \n I -> S, 0.2 \n S -> E, imported
    """)

    def found(p, throw=False):
        y0, args = dict(S=p[0], E=p[1]), dict(beta=p[2], imported=p[3])
        return nsfd.steady_state(model, y0, args, throw=throw)["S"]

    slopes = jax.jit(mode(found))
    assert_allclose(
        slopes(np.array([1, 0, 0.8, 0])), [1, np.nan, 0, np.nan], atol=1e-12
    )
    # Below it, imports keep up I = imported / (0.2 - beta), and E = 0.2 I.
    assert_allclose(slopes(np.array([1, 0, 0.1, 0])), [1, 1, 0, -12], atol=1e-9)
    assert_allclose(mode(lambda x: found([x, 0, 0.8, 0], True))(1.0), 1, rtol=1e-12)
    with pytest.raises(Exception, match="seed an absent population"):
        mode(lambda x: found([1, 0, 0.8, x], True))(0.0)


@slow
def test_signed_states_at_rest_at_zero_are_no_invaders():
    spring = lambda t, y, force: jnp.array([y[1], force - y[0] - 0.1 * y[1]])
    find = lambda force: nsfd.steady_state(dfx.ODETerm(spring), np.zeros(2), force).y
    assert_allclose(jax.jacrev(find)(0.0), [1, 0], atol=1e-12)


def stimulated(t, y, k):
    pulse = k["inputs"][0] * jnp.exp(-t / k["inputs"][1])
    return pulse + jnp.where(t < 5, k["before"], k["after"]) - k["loss"] * y


@slow
@both_modes
def test_a_parameter_that_would_bring_time_in_is_refused_alone(mode):
    """The field at t = 0 would give the pulse and `before` an effect that they lack."""
    args = dict(inputs=jnp.array([0.0, 3]), before=2.0, after=2.0, loss=4.0)
    find = lambda k, **x: nsfd.steady_state(dfx.ODETerm(stimulated), 1.0, k, **x).y
    slopes = mode(lambda k: find(k, throw=False))(args)
    assert np.isnan([slopes["inputs"][0], slopes["before"], slopes["after"]]).all()
    assert_allclose([slopes["inputs"][1], slopes["loss"]], [0, -2 / 4**2], rtol=1e-10)
    with pytest.raises(Exception, match="make a rate depend on time"):
        mode(find)(args)


@slow
@both_modes
def test_a_stimulus_in_a_branch_is_switched_off_by_an_argument(mode):
    model = nsfd.read_antimony("""
        -> A; supply + piecewise(dose / span * ln(time - 1), time > 2, 0)
        A -> ; 4 * A
        A = 1; supply = 2; dose = 1; span = 3
    """)

    def found(p):
        args = dict(supply=p[0], span=p[1], dose=0.0)
        return (nsfd.steady_state(model, args=args)["A"],) * 2

    slopes, value = mode(found, has_aux=True)(np.array([2.0, 3]))
    assert_allclose([value, *slopes], [2 / 4, 1 / 4, 0], rtol=1e-10)


VESSELS = nsfd.read_antimony("""
    compartment cell = 2, nucleus = 0.5; species A in cell, B in nucleus, C in cell
    A -> B; k * A; B -> A; 3 * B; C -> A; k * C; C -> B; C
    A = 1; B = 2; C = 1; k = 1
""")


@slow
@both_modes
def test_totals_whose_weights_are_parameters(mode):
    def found(p):
        args = dict(cell=p[0], nucleus=p[1], k=p[2])
        return nsfd.steady_state(VESSELS, dict(A=p[3], B=p[4], C=p[5]), args)["B"]

    exact = lambda p: (p[0] * (p[3] + p[5]) + p[1] * p[4]) / (3 * p[0] / p[2] + p[1])
    slopes = jax.jit(mode(found))
    # The second start is already at rest.
    for p in np.array([[2, 0.5, 1.5, 1, 2, 1], [2, 0.5, 1.5, 2, 1, 0]]):
        assert_allclose(slopes(p), jax.grad(exact)(p), rtol=1e-10)


@slow
def test_second_derivatives_of_a_field_that_closes_over_its_rates():
    """A splits between B and a pair, in shares that depend on the rates."""

    def found(p):
        def field(t, y, _):
            a, _, c, d = y
            swap = p[2] * c**2 - d
            return jnp.array([-(p[0] + p[1]) * a, p[0] * a, p[1] * a - swap, swap])

        y0 = jnp.array([p[3], 0, 0, 0])
        return nsfd.steady_state(nsfd.MassActionTerm(field), y0).y[2]

    exact = lambda p: (
        ((1 + 4 * p[2:].prod() * p[1] / p[:2].sum()) ** 0.5 - 1) / p[2] / 2
    )
    p = jnp.array([0.3, 0.7, 2.0, 1.5])
    both = jax.jit(jax.jacfwd(lambda p: (jax.grad(found)(p),) * 2, has_aux=True))
    second, first = both(p)
    assert_allclose(first, jax.grad(exact)(p), rtol=1e-10)
    assert_allclose(second, jax.hessian(exact)(p), rtol=1e-9)


@slow
def test_members_that_fail_leave_a_shared_gradient_alone():
    def loss(gamma):
        member = lambda p: sirs(p.at[1].set(gamma), throw=False)
        batch = jnp.stack([ENDEMIC, ENDEMIC.at[0].set(np.nan), ENDEMIC.at[2].set(0)])
        steady = jax.vmap(member)(batch)
        return jnp.where(steady.result == dfx.RESULTS.successful, steady["S"], 0).sum()

    assert_allclose(jax.jit(jax.grad(loss))(0.2), 1 / 0.9, rtol=1e-10)


@slow
def test_the_resting_state_starts_a_simulation():
    net = nsfd.ReactionNetwork("A <-> B, k, 1")

    def response(k):
        rest = nsfd.steady_state(net, dict(A=3), dict(k=k))
        return nsfd.simulate(net, [1], rest, dict(k=2 * k))["A"][0]

    def exact(k):
        old, new = 3 / (1 + k), 3 / (1 + 2 * k)
        return new + (old - new) * jnp.exp(-1 - 2 * k)

    found = jax.jit(jax.value_and_grad(response))(0.7)
    assert_allclose(found, jax.value_and_grad(exact)(0.7), rtol=1e-6)


@slow
def test_a_large_sparse_model_forms_no_dense_matrix():
    size = 1500
    leftwards = np.where(np.arange(size) % 2, 1.0, 2.0)

    def field(t, y, k):
        flow = jnp.where(leftwards == 1, k, leftwards) * y
        return jnp.roll(flow, 1) + jnp.roll(flow, -1) - 2 * flow

    def first(k):
        term = nsfd.MassActionTerm(field, nsfd.Domain())
        return nsfd.steady_state(term, jnp.linspace(0, 2, size), k).y[0]

    lowered = jax.jit(jax.value_and_grad(first)).lower(3.0)
    assert not re.search(f"{size}x{size}", lowered.as_text())
    exact = jax.value_and_grad(lambda k: 2 * k / (k + 2))(3.0)
    assert_allclose(lowered.compile()(3.0), exact, rtol=1e-7)


@slow
def test_diffusion_on_a_grid_keeps_its_total():
    def field(t, y, k):
        u, v = y
        spread = sum(jnp.roll(u, i, axis) - u for i in (1, -1) for axis in (0, 1))
        return jnp.stack([spread - k * u**2 + v, k * u**2 - v])

    def corner(p):
        y0 = jnp.zeros((2, 48, 48)).at[0].set(p[1] * jnp.linspace(0.5, 1.5, 48))
        return nsfd.steady_state(nsfd.MassActionTerm(field), y0, p[0]).y[0, 0, 0]

    exact = lambda p: ((1 + 4 * p.prod()) ** 0.5 - 1) / p[0] / 2
    p = jnp.array([3.0, 2.0])
    value, slopes = jax.jit(jax.value_and_grad(corner))(p)
    assert_allclose([value, *slopes], [exact(p), *jax.grad(exact)(p)], rtol=1e-7)


@slow
@pytest.mark.parametrize("solver", [nsfd.Rodas5P(), nsfd.Guarded(dfx.Tsit5())])
def test_the_implicit_adjoint_with_a_conserved_total(solver):
    def found(p):
        args = dict(beta=p[0], gamma=p[1], waning=p[2], death=0.0)
        return dfx.diffeqsolve(
            SIRS.term,
            solver,
            0,
            np.inf,
            None,
            SIRS.state(S=p[3], I=p[4]),
            args,
            stepsize_controller=pid(1e-10, 1e-12),
            event=dfx.Event(dfx.steady_state_event(1e-9, 1e-9)),
            adjoint=dfx.ImplicitAdjoint(),
        ).ys["I"][0]

    slopes = eqx.filter_jit(jax.grad(found))
    assert_allclose(slopes(ENDEMIC), jax.grad(endemic_level)(ENDEMIC), rtol=1e-6)
    with pytest.raises(Exception, match="depends on the path"):
        slopes(ENDEMIC.at[2].set(0))


@slow
def test_the_implicit_adjoint_refuses_a_solve_that_is_not_at_rest():
    def end(supply):
        term, solver = dfx.ODETerm(lambda t, y, k: k - y**2), nsfd.Rodas5P()
        adjoint = dfx.ImplicitAdjoint()
        return dfx.diffeqsolve(term, solver, 0, 0.1, 0.01, 0.0, supply, adjoint=adjoint)

    with pytest.raises(Exception, match="did not end near"):
        jax.grad(lambda supply: end(supply).ys[0])(1.0)


RECEPTOR = """
    L + R <-> C, kon, koff
    C <-> D, ka, kb
    0 -> P; v * D^2 / (K^2 + D^2)
    P -> 0, d
"""


def _made(p):
    """In float64, from the quadratic for the bound receptors."""
    L, R, kon, koff, ka, kb, v, K, d = p
    b = L + R + koff / kon / (1 + ka / kb)
    D = 2 * L * R / (b + np.sqrt(b**2 - 4 * L * R)) / (1 + kb / ka)
    return v * D**2 / (K**2 + D**2) / d


@slow
def test_rates_far_apart_in_float32(float32):
    network, names = nsfd.ReactionNetwork(RECEPTOR), "kon koff ka kb v K d".split()

    def made(p):
        y0, args = dict(L=p[0], R=p[1]), dict(zip(names, p[2:], strict=True))
        steady = nsfd.steady_state(network, y0, args, throw=False)
        return jnp.log(steady["P"]), steady

    centre = np.array([100, 10, 1e-3, 1e-3, 1, 1, 0.1, 5, 1e-4])
    points = centre * 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, (100, 9))
    exact = [finite_differences(lambda p: np.log(_made(p)), p) * p for p in points]
    found, steady = jax.jit(jax.vmap(jax.grad(made, has_aux=True)))(points)
    # The way to rest may lose a slow rate in float32, and then says so.
    solved = succeeded(steady)
    assert solved.sum() > 95 and "path" not in steady.explain()
    assert_allclose((found * points)[solved], np.array(exact)[solved], atol=1e-2)


@slow
@both_modes
def test_what_a_missing_enzyme_leaves_frozen(mode):
    text = "E + S <-> C, 1, 1 \n C -> E + P, 1 \n P <-> Q, k, 1"

    def found(p):
        y0, args = dict(S=p[0], P=p[1], E=p[2]), dict(k=p[3])
        steady = nsfd.steady_state(nsfd.ReactionNetwork(text), y0, args, throw=False)
        return steady["S"] + steady["Q"], steady

    slopes, steady = jax.jit(mode(found, has_aux=True))(np.array([2.0, 4, 0, 3]))
    assert_allclose(slopes, [1, 3 / 4, np.nan, 4 / 16], rtol=1e-10)
    assert succeeded(steady) and "seed an absent population" in steady.explain()


@slow
def test_an_equilibrium_on_a_threshold_that_holds_it():
    text = "S + I -> 2 I; (0.05 if I > cap else b) * S * I \n I -> R, 0.1 \n R -> S, w"

    def recovered(p):
        y0, args = dict(S=p[0], I=0.001), dict(cap=p[1], w=p[2], b=p[3])
        steady = nsfd.steady_state(nsfd.ReactionNetwork(text), y0, args)
        return steady["S"], steady

    exact = lambda p: p[0] + 0.001 - p[1] * (1 + 0.1 / p[2])
    p = jnp.array([0.999, 0.02, 0.01, 0.4])
    slopes, steady = jax.grad(recovered, has_aux=True)(p)
    assert_allclose([steady["S"], *slopes], [exact(p), *jax.grad(exact)(p)], atol=1e-9)
    assert steady.stable
