"""Which equilibrium `steady_state` finds, and when it says that there is none."""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import diffrax_nsfd as nsfd

from ..helpers import succeeded
from .models import ENDEMIC, NORMAL_FORM, SIRS, endemic_level, sirs

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "p",
    [
        ENDEMIC,
        [0.9, 0.2, 0.13, 1, 1e-200],  # A seed far below any tolerance.
        [0.9, 0.2, 0.13, 1, 1e-290],  # One at the edge of underflow.
        [0.2 + 1e-6, 0.2, 0.13, 1, 1e-20],  # One that also grows very slowly.
        [0.9, 0.2, 1e-4, 0.9, 0.1],  # It comes back from a trough of 1e-36.
        [9e-30, 2e-7, 1.3e-7, 9e22, 1e22],
        [9e20, 2e8, 1.3e8, 9e-13, 1e-13],
    ],
)
def test_the_endemic_level(p):
    p = np.array(p)
    steady = sirs(p)
    assert_allclose(steady.y["I"], endemic_level(p), rtol=1e-8)
    assert_allclose(sum(steady.y.values()), p[3] + p[4], rtol=1e-12)
    assert_allclose(steady["infection"], p[1] * endemic_level(p), rtol=1e-8)
    assert steady.stable


def test_eigenvalues_put_the_leading_one_first_and_totals_last():
    beta, gamma, waning = ENDEMIC[:3]
    force = beta * endemic_level(ENDEMIC)
    pair = np.roots([1, force + waning, force * (gamma + waning)])
    assert_allclose(sirs(np.array(ENDEMIC)).eigenvalues, [*pair, 0], rtol=1e-10)


def test_an_absent_species_stays_absent_though_it_could_invade():
    steady = sirs(np.array([0.9, 0.2, 0.13, 1, 0]))
    assert steady.y == dict(S=1, I=0, R=0) and not steady.stable
    assert_allclose(steady.eigenvalues, [0.7, -0.13, 0])


@pytest.mark.parametrize("beta", [0.1, 0.2])
def test_an_epidemic_dies_out_up_to_its_threshold(beta):
    steady = sirs(np.array([beta, 0.2, 0.13, 0.9, 0.1]))
    assert steady.y["I"] == 0 and abs(steady.y["S"] - 1) < 1e-11


@pytest.mark.parametrize("seed", [1e-295, 1e-305])
def test_a_seed_that_underflows_as_it_dies_out_is_no_failure(seed):
    steady = sirs(np.array([0.1, 0.2, 0.13, 1, seed]))
    assert steady.y == dict(S=1, I=0, R=0) and steady.stable


def test_a_final_size_is_found_and_is_not_asymptotically_stable():
    steady = sirs(np.array([0.9, 0.2, 0, 0.9, 0.1]))
    escaped = -lambertw(-4.5 * 0.9 * np.exp(-4.5)).real / 4.5
    assert_allclose(steady.y["S"], escaped, rtol=1e-6)
    assert steady.y["I"] == 0 and not steady.stable


def test_a_population_that_underflows_and_would_return_is_a_failure():
    with pytest.raises(eqx.EquinoxRuntimeError, match="steady state failed.*`I`"):
        sirs(np.array([0.9, 0.2, 1e-7, 0.9, 0.1]))


def test_a_very_slow_leak_is_not_taken_for_rest():
    steady = sirs(np.array(ENDEMIC), death=1e-11)
    assert_allclose(steady.y["S"], 0.2 / 0.9, rtol=1e-6)
    assert steady.y["I"] < 1e-14


def normal_form(y0, p):
    return nsfd.steady_state(NORMAL_FORM, np.array(y0), np.array(p), throw=False)


@slow
@pytest.mark.every_case
@pytest.mark.parametrize("offset", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("start", [2.0, 3.0])
def test_a_start_near_a_threshold_keeps_to_its_side(start, offset):
    ends = [
        normal_form([start, 2, 0.25 + x], [-1, 0.25, 0]).y for x in (-offset, offset)
    ]
    assert_allclose(ends, [[2, 2, 0], [2, 2, 1]], atol=1e-13)


def test_a_start_on_a_threshold_stays_there_and_is_unstable():
    steady = normal_form([3, 2, 0.25], [-1, 0.25, 0])
    assert succeeded(steady) and not steady.stable
    assert_allclose(steady.y, [2, 2, 0.25], atol=1e-13)


@pytest.mark.parametrize("growth, offset", [(1, 0.5), (1, 1e-10), (0.01, 1e-9)])
def test_a_cycle_is_a_failure_even_from_beside_its_centre(growth, offset):
    steady = normal_form([2 + offset, 2, 1], [growth, 0.25, 0])
    assert steady.result == dfx.RESULTS.max_steps_reached and np.isinf(steady.y).all()
    assert "may cycle" in steady.explain() and not steady.stable


def test_the_ghost_of_a_fold_is_passed():
    """The lower equilibria have only just met and vanished."""
    turn = np.roots([-3, 2.5, -0.25]).min()
    p = [-1, 0.25, 1e-10 - turn * (turn - 0.25) * (1 - turn)]
    upper = np.roots([-1, 1.25, -0.25, p[2]]).real.max()
    assert_allclose(normal_form([2.0, 2, 0], p).y[2], upper, rtol=1e-12)


GROWTH = nsfd.ReactionNetwork("""
    -> X, inflow * (1 + season * sin(t)) + step * (t > 1e6)
    X -> 2 X, birth
    X -> 0, 1
    X -> X + C, count
    A <-> B, 1, 3
    -> A, drip
""")


@slow
def test_each_member_of_a_batch_fails_alone_and_says_why():
    quiet = dict(inflow=2.0, season=0.0, step=0.0, birth=0.5, count=0.0)
    quiet["drip"] = 0.0
    changes = [{}, {"birth": 2}, {"birth": 1}, {"count": 1e-9}, {"drip": 1e-3}]
    changes += [{"season": 1e-9}, {"step": 1}, {"birth": np.nan}]
    batch = {k: np.array([(quiet | x)[k] for x in changes], float) for k in quiet}
    find = lambda args: nsfd.steady_state(GROWTH, dict(A=4), args, throw=False)
    steady = jax.jit(jax.vmap(find))(batch)
    assert_allclose([steady[x][0] for x in "XABC"], [4, 3, 1, 0], rtol=1e-12)
    assert np.isinf(steady["X"][1:]).all()
    assert steady.stable.shape == (8,) and steady.eigenvalues.shape == (8, 4)
    causes = 2 * ["`X` has not come to rest"] + ["`C` has not come", "has not come"]
    causes += 2 * ["`X` depends on time"] + ["`birth` is negative or not finite"]
    for index, cause in enumerate(causes, start=1):
        member = jax.tree.map(lambda x, index=index: x[index], steady)
        assert cause in member.explain() and not succeeded(member)


@slow
def test_a_pytree_in_float32_with_a_total_and_a_stiff_pair(float32):
    def field(t, y, k):
        (a, b), c = y["pair"], y["c"]
        fast, slow = 100 * (a - 2 * b), k * b - c**2 / (1 + c)
        return dict(pair=jnp.array([-fast, fast - slow]), c=slow)

    def find(k):
        y0 = dict(pair=jnp.array([4.0, 0]), c=0.0)
        return nsfd.steady_state(dfx.ODETerm(field), y0, k)

    steady = find(0.5)
    assert steady.y["c"].dtype == jnp.float32 and steady.stable
    assert_allclose([*steady["pair"], steady["c"]], [2, 1, 1], rtol=1e-5)
    assert_allclose(jax.grad(lambda k: find(k)["c"])(0.5), 12 / 11, rtol=1e-3)


@slow
def test_a_rate_whose_terms_are_far_larger_than_its_slope():
    net = nsfd.ReactionNetwork("-> S, v \n S -> 0; S / (1e-3 + S) + 0.1 * 0.7")
    v = 0.07 + 1 - 1e-5
    steady = nsfd.steady_state(net, dict(S=1), dict(v=v))
    assert_allclose(steady["S"], 1e-3 * (1 - 1e-5) / 1e-5, rtol=1e-9)


@slow
def test_decay_that_is_only_algebraic():
    model = nsfd.models.robertson()
    assert_allclose(nsfd.steady_state(model).y, [0, 0, 1], atol=1e-11)


@slow
def test_signed_states_that_spiral_into_zero_under_another_solver():
    term = dfx.ODETerm(lambda t, y, _: jnp.array([y[1], -y[0] - 0.1 * y[1]]))
    steady = nsfd.steady_state(term, np.array([1.0, 0]), solver=dfx.Tsit5())
    assert (steady.y == 0).all() and steady.stable


@slow
def test_an_sbml_model_rests_with_its_stimulus_off():
    model = nsfd.read_antimony("""
        compartment cell = 2, nucleus = 0.5; species A in cell, B in nucleus
        A -> B; (1 + dose * exp(-time)) * A - 3 * B
        A = 1; B = 2; dose = 1; ratio := A / B
    """)
    steady = nsfd.steady_state(model, args=dict(dose=0))
    assert_allclose([steady["B"], steady["ratio"]], [3 / 6.5, 3], rtol=1e-12)
    with pytest.raises(eqx.EquinoxRuntimeError, match="depends on time"):
        nsfd.steady_state(model, args=dict(dose=1))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="Pass `y0`"):
        nsfd.steady_state(SIRS)
    with pytest.raises(ValueError, match="no error estimate"):
        sirs(ENDEMIC, solver=dfx.Euler())
    with pytest.raises(ValueError, match="`rtol` must be positive"):
        sirs(ENDEMIC, rtol=-1)
    with pytest.raises(ValueError, match="has events, such as 'reset'"):
        nsfd.steady_state(nsfd.read_antimony("x' = 1; x = 0; reset: at (x > 1): x = 0"))
    with pytest.raises(eqx.EquinoxRuntimeError, match="`I` is negative in `y0`"):
        sirs(np.array([0.9, 0.2, 0.13, 1, -0.1]))


@slow
@pytest.mark.every_case
def test_a_fast_state_that_follows_one_too_slow_to_show_in_its_rate():
    """It climbs by less than the rounding of its flows, as unbounded growth can."""
    net = nsfd.ReactionNetwork("0 <-> S, 1e-18, 1e-18 \n S -> S + F, k \n F -> 0, 3")
    level = lambda k: nsfd.steady_state(net, dict(S=0.01), dict(k=k))["F"]
    assert_allclose(jax.value_and_grad(level)(2.0), [2 / 3, 1 / 3], rtol=1e-12)


@slow
@pytest.mark.every_case
def test_long_steps_do_not_move_the_total_of_a_fast_cycle():
    net = nsfd.ReactionNetwork("""
        0 <-> S, d, d
        P + S -> F + S, k
        F -> G, 2
        G -> P, 1.3
        F -> P, 0.7
    """)

    y0, gaps = dict(S=0.01, P=1), [1e-8, 1e-10, 1e-12, 1e-14]
    level = lambda k, d: nsfd.steady_state(net, y0, dict(k=k, d=d), throw=False)["F"]
    exact = lambda k, _: 1 / (1 + 2 / 1.3 + 2.7 / k)
    points = np.tile(np.geomspace(0.1, 10, 8), 4), np.repeat(gaps, 8)
    ours, right = (jax.vmap(jax.value_and_grad(f))(*points) for f in (level, exact))
    for found, expected in zip(ours, right, strict=True):
        # With rates 1e12 apart it may fail, but it must not be wrong.
        assert np.all((given := np.isfinite(found + ours[0]))[:16])
        assert_allclose(found[given], expected[given], rtol=1e-4)
