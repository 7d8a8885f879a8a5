"""`infer_domain`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffrax_nsfd as nsfd

from ..helpers import RATES, VECTOR_HOST, Y0


def test_inference_for_a_term_at_given_parameters():
    bare = nsfd.MassActionTerm(VECTOR_HOST.term.vector_field)
    domain = nsfd.infer_domain(bare, Y0, RATES)
    assert np.array_equal(
        [w for w, _ in domain.caps], [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]]
    )
    assert_allclose([bound.bound for _, bound in domain.caps], [1e4, 1e3])
    term = nsfd.MassActionTerm(bare.vector_field, domain)
    assert_allclose(nsfd.max_step_size(term, Y0, RATES), 6.676, atol=5e-4)
    with pytest.raises(ValueError, match="outside `jit`"):
        jax.jit(lambda y: nsfd.infer_domain(bare, y, RATES))(Y0)
