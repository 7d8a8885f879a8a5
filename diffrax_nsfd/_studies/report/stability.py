"""An equilibrium's stability in the model, and under a step of the scheme."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from ..._linear.choice import Factoriser
from ..._methods.scheme import Scheme
from ..._problem.field import Field
from .exits import HOST_ULPS

Verdict = Literal["stable", "unstable", "marginal"]

# A point is an equilibrium if its flows cancel to this, as four typed digits do.
_EQUILIBRIUM_RTOL = 1e-4
# As many as the solvers allow by default.
_NEWTON_STEPS = 16


@dataclasses.dataclass(frozen=True)
class Stability:
    """An equilibrium of the model, and the same point under one step of the scheme."""

    step: float
    eigenvalues: tuple[complex, ...]
    multipliers: tuple[complex, ...]
    """The eigenvalues of the step's own Jacobian."""
    continuous: Verdict
    discrete: Verdict


def _verdict(growth: np.ndarray, tolerance: float) -> Verdict:
    if growth.max() > tolerance:
        return "unstable"
    return "stable" if growth.max() < -tolerance else "marginal"


def compare_stability(
    field: Field, t: Array, point: Array, step: float, conserved: np.ndarray
) -> Stability:
    """Both spectra, within the states that share the point's conserved totals."""
    jacobian = np.asarray(jax.jacfwd(field.f, argnums=1)(t, point), float)
    f, size = np.abs(field.f(t, point)), np.abs(point)
    scale = np.abs(jacobian) @ (size + field.layout.eps * size.max())
    if not np.all(f <= _EQUILIBRIUM_RTOL * scale):
        worst = int(np.argmax(f - _EQUILIBRIUM_RTOL * scale))
        raise ValueError(
            f"`equilibrium` is not an equilibrium: `{field.layout.names()[worst]}` "
            f"changes there at a rate of {f[worst]:.3g}. Refine it with a root finder."
        )
    factorise = Factoriser(field.structure.sparsity, "dense")
    scheme = Scheme(field, factorise, field.quadratic, None, _NEWTON_STEPS)
    advance = lambda y: y + scheme.step(t, jnp.asarray(step, t.dtype), y).increment
    discrete = np.asarray(jax.jit(jax.jacfwd(advance))(point), float)
    if not np.isfinite(discrete).all():
        raise ValueError(f"A step of {step:g} is singular there. Pass another `step`.")

    basis = scipy.linalg.null_space(conserved) if len(conserved) else np.eye(point.size)
    if basis.shape[1] == 0:
        return Stability(step, (), (), "marginal", "marginal")
    eigenvalues, multipliers = (
        np.linalg.eigvals(basis.T @ matrix @ basis) for matrix in (jacobian, discrete)
    )
    noise = HOST_ULPS * field.layout.eps
    return Stability(
        step,
        tuple(np.sort_complex(eigenvalues).tolist()),
        tuple(np.sort_complex(multipliers).tolist()),
        _verdict(eigenvalues.real, noise * np.abs(eigenvalues).max()),
        _verdict(np.abs(multipliers) - 1, noise),
    )
