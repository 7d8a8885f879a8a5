"""Bad terms, domains and arguments are named while tracing."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_nsfd as nsfd

from ..helpers import (
    SIR,
    START,
    K,
    same,
    sir,
    solve,
)


def trace(term, y0=START, args=K, **options):
    jax.eval_shape(lambda: solve(term, 0, 1, 0.1, y0, args, **options))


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


@pytest.mark.filterwarnings("ignore:Complex dtype")
def test_a_complex_state_is_refused():
    with pytest.raises((TypeError, ValueError), match="real"):
        trace(SIR, START + 0j)


def test_a_network_is_not_a_term():
    network = nsfd.ReactionNetwork("A -> B, 1")
    with pytest.raises(ValueError, match="not compatible with solver"):
        trace(network, network.state(A=1))


@pytest.mark.parametrize(
    "term, message",
    [
        (nsfd.NonlocalTerm(lambda t, y, z, k: y[:2]), "`phi` must return the same"),
        (nsfd.NonlocalTerm(lambda t, y, z, k: y.sum()), "`phi` must return the same"),
        (nsfd.MassActionTerm(lambda t, y, k: tuple(y)), "`f` must return the same"),
        (nsfd.MassActionTerm(sir, nsfd.Domain([([1, 1], 1)])), "does not match `y0`"),
        (nsfd.MassActionTerm(sir, nsfd.Domain([({"S": 1}, 1)])), "does not match `y0`"),
        (nsfd.MassActionTerm(sir, nsfd.Domain([([1] * 3, START)])), "must be a scalar"),
        (nsfd.MassActionTerm(sir, nsfd.Domain(signed=[True, False])), "`signed` is"),
        (nsfd.MassActionTerm(sir, nsfd.Domain(signed={"S": True})), "`signed` is"),
        (nsfd.MassActionTerm(lambda t, y, k: jax.new_ref(y)[...]), "mutable reference"),
        (dfx.ODETerm(lambda t, y, k: same(y)), "`jax.custom_jvp`"),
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
        (lambda: nsfd.Domain(signed=[2]), "mask of booleans"),
        (lambda: nsfd.Domain(signed="S"), "mask of booleans"),
        (lambda: nsfd.ClampedStepSize(jump_ts=np.eye(2)), "list of real times"),
        (lambda: nsfd.DampedNSFD(population_floor=False), "`None` to leave"),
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
