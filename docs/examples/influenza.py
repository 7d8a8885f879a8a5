"""Fits an SIR model to the 1978 boarding-school influenza outbreak.

First by Optax, then by NumPyro's NUTS, and each again with `Tsit5` as a check.
The counts are from the British Medical Journal, 1978.
"""

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS, init_to_median

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

BOYS = 763
DAYS = np.arange(1.0, 15)
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
NETWORK = nsfd.ReactionNetwork("""
    S + I -> 2 I, contact
    I -> R, recovery
""")
SOLVERS = {
    "NSFD": dict(
        solver=nsfd.ReversibleNSFD(), stepsize_controller=nsfd.ClampedStepSize()
    ),
    "Tsit5": dict(
        solver=dfx.Tsit5(), stepsize_controller=dfx.PIDController(1e-8, 1e-8)
    ),
}


def infected(name, beta, gamma, ts=DAYS):
    """The expected number in bed, and whether the solve succeeded."""
    sol = dfx.diffeqsolve(
        NETWORK.term,
        t0=0.0,
        t1=14.0,
        dt0=0.05,
        y0=dict(S=BOYS - 1.0, I=1.0, R=0.0),
        args=dict(contact=beta / BOYS, recovery=gamma),
        saveat=dfx.SaveAt(ts=ts),
        throw=False,
        **SOLVERS[name],
    )
    ok = sol.result == dfx.RESULTS.successful
    return jnp.where(ok, sol.ys["I"], 1.0), ok


def fit_with_optax(name):
    """The β and γ of greatest Poisson likelihood."""

    def loss(log_rates):
        mean, ok = infected(name, *jnp.exp(log_rates))
        return jnp.where(ok, -dist.Poisson(mean).log_prob(IN_BED).mean(), jnp.inf)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 300))

    @jax.jit
    def update(log_rates, state):
        change, state = optimiser.update(jax.grad(loss)(log_rates), state)
        return optax.apply_updates(log_rates, change), state

    log_rates = jnp.log(np.array([1.5, 0.5]))
    state = optimiser.init(log_rates)
    for _ in range(300):
        log_rates, state = update(log_rates, state)
    return np.exp(log_rates)


def outbreak(name):
    beta = numpyro.sample("beta", dist.LogNormal(np.log(2), 0.5))
    gamma = numpyro.sample("gamma", dist.LogNormal(np.log(0.4), 0.5))
    dispersion = numpyro.sample("dispersion", dist.Exponential(5.0))
    mean, ok = infected(name, beta, gamma)
    numpyro.factor("solved", jnp.where(ok, 0.0, -jnp.inf))
    numpyro.sample("in_bed", dist.NegativeBinomial2(mean, 1 / dispersion), obs=IN_BED)


def fit_with_nuts(name, draws):
    """Posterior draws of (β, γ)."""
    kernel = NUTS(lambda: outbreak(name), init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=True)
    mcmc.run(jax.random.key(0))
    return np.column_stack([mcmc.get_samples()[rate] for rate in ("beta", "gamma")])


def main(draws=500, sampled=tuple(SOLVERS)):
    estimates = {name: fit_with_optax(name) for name in SOLVERS}
    posteriors = {name: fit_with_nuts(name, draws) for name in sampled}
    for name, (beta, gamma) in estimates.items():
        print(f"Optax, {name:5}: β = {beta:.4f}, γ = {gamma:.4f}")
    for name, samples in posteriors.items():
        spreads = (f"{x.mean():.3f} ± {x.std():.3f}" for x in samples.T)
        print("NUTS,  {:5}: β = {}, γ = {}".format(name, *spreads))

    ts = np.linspace(0, 14, 141)
    rates = np.vstack([estimates["NSFD"], posteriors["NSFD"]])
    curves = jax.vmap(lambda k: infected("NSFD", *k, ts)[0])(rates)
    figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    band = np.percentile(curves[1:], [5, 95], axis=0)
    axis.fill_between(ts, *band, alpha=0.3, label="NUTS: 90% band of the mean")
    axis.plot(ts, curves[0], label="Optax: Poisson fit")
    axis.plot(DAYS, IN_BED, "ko", label="boys in bed")
    axis.set(xlabel="day", title="Influenza in a boarding school, 1978")
    axis.legend()
    figure.savefig("influenza.png", dpi=100)
    return estimates, posteriors


if __name__ == "__main__":
    main()
