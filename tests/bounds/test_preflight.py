"""Bad numbers are named before the first step."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffrax_nsfd as nsfd

from ..helpers import (
    CLAMPED,
    CONSTANT,
    RATES,
    SATURATING,
    SIR,
    START,
    Y0,
    solve,
    vector_host,
)

CAPPED = nsfd.MassActionTerm(
    vector_host,
    nsfd.Domain([([1, 1, 0, 0, 0], 1e4), ([0, 0, 1, 1, 1], lambda k: k["M"])]),
)


@pytest.mark.parametrize("controller", [CONSTANT, CLAMPED])
@pytest.mark.parametrize(
    "y0, change, message",
    [
        (Y0 * [1, -1, 1, 1, 1], {}, r"`y\[1\]` is negative.*outside the domain"),
        (Y0 * [1, np.nan, 1, 1, 1], {}, r"`y\[1\]` is NaN or infinite"),
        (Y0, {"M": 999.0}, "exceeds cap 1"),
        (Y0, {"M": np.nan}, "cap 1 of the domain has a NaN bound"),
        (Y0, {"Lambda": 0.5}, "does not respect cap 1"),
        (Y0, {"alpha": -0.1}, r"`y\[4\]` keeps falling.*negative rates"),
        (Y0 * [1, 0, 1, 1, 1], {"p": -3e-4}, r"`y\[1\]` keeps falling"),
        (Y0, {"q": np.nan}, "NaN rates"),
        (Y0, {"q": 3e3}, "Rodas5P"),
    ],
)
def test_bad_input_is_named(controller, y0, change, message):
    args = jax.tree.map(np.asarray, RATES | {"M": 1e3} | change)
    with pytest.raises(Exception, match=message):
        solve(CAPPED, 0, 365, 1, y0, args, stepsize_controller=controller)


@pytest.mark.slow
def test_bad_input_is_named_when_the_field_is_not_quadratic():
    k = jax.tree.map(np.asarray, {"V": -1.0, "K": 0.3, "drain": 0.5})
    with pytest.raises(Exception, match=r"`y\[1\]` keeps falling"):
        solve(SATURATING, 0, 1, 0.1, np.array([1.0, 0, 0]), k)
    growth = lambda t, y, args: y / (1 + y)
    term = nsfd.NonlocalTerm.from_vector_field(growth, nsfd.Domain([(1.0, 5.0)]))
    with pytest.raises(Exception, match="does not respect cap 0"):
        solve(term, 0, 1, 0.1, 5.0)


@pytest.mark.slow
def test_too_stiff_for_fixed_steps_fails_on_the_first():
    for controller in [CONSTANT, CLAMPED]:
        options = dict(stepsize_controller=controller, throw=False)
        sol = solve(SIR, 0, 20, 2, START, np.array([1e9, 0.5]), **options)
        assert (
            sol.result == dfx.RESULTS.max_steps_reached and sol.stats["num_steps"] == 1
        )


@pytest.mark.slow
@pytest.mark.every_case
def test_a_model_at_rest_on_a_cap_is_not_refused():
    """Its gain and loss balance but for rounding, at any scale of the state."""
    f = lambda t, y, k: jnp.stack([k[0] * y[1] - k[1] * y[0], 0 * y[1]])
    term = nsfd.MassActionTerm(f, nsfd.Domain([([1, 0], None)]))
    y0, k = np.array([1.0, 3.0]), np.array([0.1, 0.3])
    assert 0 < f(0, y0, k)[0] < 1e-16
    assert np.allclose(solve(term, 0, 5, 0.1, y0, k).ys[0], y0, rtol=1e-14, atol=0)
