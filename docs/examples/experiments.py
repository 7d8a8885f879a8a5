"""Fits one receptor model to four experiments, from sixteen starts in one `vmap`.

In each the cells rest at one level of hormone, which is then changed. The resting state
depends on the rates, so it is part of the gradient. The data are the model's own, with
2% noise, so the right answer is known.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

RECEPTOR = nsfd.ReactionNetwork("""
    Free -> Active, binding * hormone
    Active -> Free, release
    Active -> Inside, uptake
    Inside -> Free, recycling
""")
TRUTH = dict(binding=2.0, release=0.5, uptake=0.3, recycling=0.05)
# The level of hormone at rest, and from time zero.
EXPERIMENTS = np.array([[0.01, 0.1], [0.01, 1], [0.1, 1], [1, 0.05]])
MINUTES, NOISE = np.array([0, 0.25, 0.5, 1, 2, 4, 7, 12, 20, 30]), 0.02


def predict(log_rates, ts=MINUTES):
    """The active share of the receptors in each experiment, or infinity on failure."""
    rates = dict(zip(TRUTH, jnp.exp(log_rates), strict=True))

    def experiment(before, after):
        options = dict(rtol=1e-5, throw=False)
        resting, changed = rates | dict(hormone=before), rates | dict(hormone=after)
        rest = nsfd.steady_state(RECEPTOR, dict(Free=1), resting, **options)
        return nsfd.simulate(RECEPTOR, ts, rest, changed, **options)["Active"]

    return jax.vmap(experiment)(*EXPERIMENTS.T)


def main(starts=16, steps=300):
    random, truth = np.random.default_rng(0), np.log(list(TRUTH.values()))
    fine = np.linspace(0, MINUTES[-1], 121)
    curves = jax.jit(lambda x: predict(x, fine))
    clean = curves(truth)[:, np.searchsorted(fine, MINUTES)]
    data = clean * np.exp(NOISE * random.normal(size=clean.shape))
    loss = lambda log_rates: jnp.mean(jnp.log(predict(log_rates) / data) ** 2)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), b2=0.9)

    @jax.jit
    @jax.vmap
    def update(log_rates, state):
        value, gradient = jax.value_and_grad(loss)(log_rates)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(log_rates, change), state, value

    log_rates = jnp.asarray(random.uniform(np.log(0.01), np.log(10), (starts, 4)))
    state = jax.vmap(optimiser.init)(log_rates)
    for _ in trange(steps, desc=f"{starts} starts"):
        log_rates, state, values = update(log_rates, state)
    misfits, best = np.sqrt(values), log_rates[np.nanargmin(values)]
    for (name, true), fitted in zip(TRUTH.items(), np.exp(best), strict=True):
        print(f"{name} = {fitted:.3f}, truly {true}")
    print(f"{np.sum(misfits < 1.5 * NOISE)} of {starts} starts fit to within the noise")

    figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for i, (curve, (before, after)) in enumerate(
        zip(curves(best), EXPERIMENTS, strict=True)
    ):
        ax.semilogy(fine, curve, f"C{i}", label=f"{before:g} to {after:g}")
        ax.semilogy(MINUTES, data[i], f"C{i}o")
    ax.set(xlabel="minute", ylabel="active receptors: data and best fit")
    ax.legend(title="hormone", ncols=2)
    figure.savefig("experiments.png", dpi=100)
    return np.exp(best - truth), misfits


if __name__ == "__main__":
    main()
