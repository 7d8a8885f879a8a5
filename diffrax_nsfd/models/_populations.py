"""Epidemics and ecosystems. All parameter values are illustrative."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.reductions import inner
from .._problem.domain import AtLeast, Domain
from .._problem.terms import MassActionTerm
from ._model import Model, from_reactions

_HETHCOTE = "Hethcote, The mathematics of infectious diseases, SIAM Review 42 (2000)"


def _vector_host(t: Any, y: Array, args: Mapping[str, Any]) -> Array:
    Sv, Iv, S, I, R = y
    mu_v, mu, alpha, gamma = (args[name] for name in ("mu_v", "mu", "alpha", "gamma"))
    vectors_infected, hosts_infected = args["p"] * Sv * I, args["q"] * S * Iv
    return jnp.stack(
        [
            args["Lambda_v"] - vectors_infected - mu_v * Sv,
            vectors_infected - mu_v * Iv,
            args["Lambda"] - hosts_infected - mu * S + gamma * R,
            hosts_infected - (mu + alpha) * I,
            alpha * I - (mu + gamma) * R,
        ]
    )


def _vector_ceiling(args: Mapping[str, Any]) -> Array:
    return jnp.divide(args["Lambda_v"], args["mu_v"])


def _host_ceiling(args: Mapping[str, Any]) -> Array:
    return jnp.divide(args["Lambda"], args["mu"])


def vector_host() -> Model:
    """The paper's vector-borne disease with temporary immunity, over a year.

    ```text
    Sv' = Λv - p Sv I - μv Sv        S' = Λ - q S Iv - μ S + γ R
    Iv' = p Sv I - μv Iv             I' = q S Iv - (μ + α) I
                                     R' = α I - (μ + γ) R
    ```

    The domain is `Sv + Iv <= Mv` and `S + I + R <= M`, where `Mv` and `M` are `Λv/μv`
    and `Λ/μ`, or the initial totals if those are larger.
    """
    vectors = np.array([1.0, 1, 0, 0, 0])
    caps = [(vectors, AtLeast(_vector_ceiling)), (1 - vectors, AtLeast(_host_ceiling))]
    return Model(
        term=MassActionTerm(_vector_host, Domain(caps)),
        y0=jnp.array([9900.0, 100, 990, 10, 0]),
        args=dict(
            Lambda_v=1000.0,
            mu_v=0.1,
            Lambda=0.4,
            mu=4e-4,
            p=3e-4,
            q=3e-5,
            alpha=0.1,
            gamma=0.01,
        ),
        t1=365.0,
        species=("Sv", "Iv", "S", "I", "R"),
        invariants=(),
        source="Anguelov and Lubuma, section 5, after Martcheva (2015), section 4.4",
    )


def vector_host_prior(count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Draws of `args` for [`vector_host`][diffrax_nsfd.models.vector_host], to `vmap`.

    Each rate is multiplied by `10^U(-1, 1)`. The births are then set so that the
    populations keep their sizes.
    """
    random, args = np.random.default_rng(seed), vector_host().args
    draws = {name: x * 10 ** random.uniform(-1, 1, count) for name, x in args.items()}
    return draws | {"Lambda_v": 1e4 * draws["mu_v"], "Lambda": 1e3 * draws["mu"]}


def vector_host_step_bound(
    args: Mapping[str, Any], Mv: ArrayLike | None = None, M: ArrayLike | None = None
) -> Array:
    """The paper's closed-form h̄ for [`vector_host`][diffrax_nsfd.models.vector_host].

    `Mv` and `M` are the caps, by default `Λv/μv` and `Λ/μ`.
    """
    Mv = _vector_ceiling(args) if Mv is None else Mv
    M = _host_ceiling(args) if M is None else M
    p, q, mu_v, mu = (args[name] for name in ("p", "q", "mu_v", "mu"))
    rates = [
        p * M + mu_v,
        q * M + mu_v,
        q * Mv + mu,
        p * Mv + mu + args["alpha"],
        mu + 2 * args["gamma"],
    ]
    return 1 / jnp.max(jnp.asarray(rates), axis=0)


def sir() -> Model:
    """An epidemic in a closed population. The domain caps `S + I + R`.

    ```text
    S' = -β S I        I' = β S I - γ I        R' = γ I
    ```
    """
    return from_reactions(
        "S + I -> 2 I, beta \n I -> R, gamma",
        y0=dict(S=990.0, I=10.0),
        args=dict(beta=3e-4, gamma=0.1),
        t1=160.0,
        invariants=[dict.fromkeys("SIR", 1.0)],
        source=f"Kermack and McKendrick's model, as in {_HETHCOTE}",
    )


def seir() -> Model:
    """SEIR with births and deaths. The domain caps the total at `Λ/μ`, or its start.

    ```text
    S' = Λ - β S I - μ S             I' = σ E - (γ + μ) I
    E' = β S I - (σ + μ) E           R' = γ I - μ R
    ```
    """
    return from_reactions(
        """
        0 -> S, births
        S + I -> E + I, beta
        E -> I, sigma
        I -> R, gamma
        """
        + "\n".join(f"{name} -> 0, mu" for name in "SEIR"),
        y0=dict(S=9990.0, I=10.0),
        args=dict(births=0.4, beta=5e-5, sigma=0.2, gamma=0.125, mu=4e-5),
        t1=365.0,
        invariants=[],
        source=_HETHCOTE,
    )


def _age_structured(t: Any, y: dict[str, Array], args: Mapping[str, Any]) -> dict:
    contacts = inner(args["contacts"], y["I"] / args["sizes"])
    infected = args["beta"] * y["S"] * contacts
    onset, recovered = args["sigma"] * y["E"], args["gamma"] * y["I"]
    return dict(S=-infected, E=infected - onset, I=onset - recovered, R=recovered)


def age_structured_seir(
    contacts: ArrayLike | None = None, sizes: ArrayLike | None = None
) -> Model:
    """SEIR in age groups that mix by a contact matrix. The domain caps each group.

    ```text
    Sₐ' = -λₐ Sₐ       Eₐ' = λₐ Sₐ - σ Eₐ       Iₐ' = σ Eₐ - γ Iₐ       Rₐ' = γ Iₐ
    λₐ = β Σ_b contacts[a, b] I_b / sizes[b]
    ```

    **Arguments:**

    - `contacts`: the daily contacts of one person in group `a` with group `b`. The
        default is 20 groups that mix most with those of a similar age.
    - `sizes`: the number of people in each group. The default is 50,000.
    """
    if contacts is None:
        ages = np.arange(20 if sizes is None else np.size(sizes))
        contacts = 0.2 + 3 * np.exp(-np.abs(ages[:, None] - ages))
    contacts = jnp.asarray(contacts, float)
    sizes = jnp.full(len(contacts), 5e4) if sizes is None else jnp.asarray(sizes, float)
    if sizes.ndim != 1 or contacts.shape != sizes.shape * 2:
        raise ValueError(
            "`contacts` and `sizes` must have shapes (groups, groups) and (groups,), "
            f"not {contacts.shape} and {sizes.shape}."
        )
    groups = tuple(dict.fromkeys("SEIR", row) for row in np.eye(len(sizes)))
    return Model(
        term=MassActionTerm(_age_structured, Domain((group, None) for group in groups)),
        y0=dict(S=0.9999 * sizes, E=0 * sizes, I=0.0001 * sizes, R=0 * sizes),
        args=dict(contacts=contacts, sizes=sizes, beta=0.04, sigma=0.25, gamma=0.2),
        t1=200.0,
        species=("S", "E", "I", "R"),
        invariants=groups,
        source=f"After the age-group models in {_HETHCOTE}",
    )


def lotka_volterra() -> Model:
    """Prey and predators. The domain is unbounded, so there is no h̄.

    ```text
    prey' = α prey - β prey predators        predators' = δ prey predators - γ predators
    ```
    """
    return from_reactions(
        """
        prey -> 2 prey, alpha
        prey + predators -> predators, beta
        prey + predators -> prey + 2 predators, delta
        predators -> 0, gamma
        """,
        y0=dict(prey=10.0, predators=5.0),
        args=dict(alpha=1.1, beta=0.4, delta=0.1, gamma=0.4),
        t1=50.0,
        invariants=[],
        source="Lotka (1925) and Volterra (1926)",
    )
