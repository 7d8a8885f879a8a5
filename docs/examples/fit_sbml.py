"""Reads an SBML model, and fits three of its rates from eight starts in one `vmap`.

The data are the model's own, with 3% noise, so the right answer is known.
"""

from pathlib import Path

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

MODEL = nsfd.read_sbml(Path(__file__).with_name("signalling.xml"))
FITTED, OBSERVED = ("k_cat", "k_in", "k_out"), ("Fp", "Fn")
MINUTES = np.array([1.0, 2, 4, 7, 11, 16, 20, 23, 27, 33, 40, 50])
NOISE, BACKGROUND = 0.03, 0.01


def predict(log_rates, ts=MINUTES):
    """The observed concentrations, and whether the solve succeeded."""
    args = MODEL.args | dict(zip(FITTED, jnp.exp(log_rates), strict=True))
    sol = dfx.diffeqsolve(
        MODEL.term,
        nsfd.Rodas5P(),
        0,
        ts[-1],
        None,
        MODEL.initial(args),
        args,
        saveat=dfx.SaveAt(ts=ts),
        stepsize_controller=dfx.PIDController(1e-4, 1e-7, jump_ts=MODEL.jump_ts),
        throw=False,
    )
    ok = sol.result == dfx.RESULTS.successful
    return jnp.where(ok, jnp.stack([sol.ys[name] for name in OBSERVED]), 1.0), ok


def main(starts=8, steps=300):
    random, truth = np.random.default_rng(0), np.log([MODEL.args[x] for x in FITTED])
    curves = jax.jit(lambda x: predict(x, np.linspace(0, 50, 201))[0])
    clean = curves(truth)[:, (4 * MINUTES).astype(int)] + BACKGROUND
    data = clean * np.exp(NOISE * random.normal(size=clean.shape))

    def loss(log_rates):
        mean, ok = predict(log_rates)
        return jnp.where(
            ok, jnp.mean(jnp.log((mean + BACKGROUND) / data) ** 2), jnp.inf
        )

    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), b2=0.9)

    @jax.jit
    @jax.vmap
    def update(log_rates, state):
        value, gradient = jax.value_and_grad(loss)(log_rates)
        change, state = optimiser.update(gradient, state)
        return optax.apply_updates(log_rates, change), state, value

    log_rates = first = jnp.asarray(
        random.uniform(np.log(0.01), np.log(10), (starts, 3))
    )
    state, history = jax.vmap(optimiser.init)(first), []
    for _ in (bar := trange(steps, desc=f"{starts} starts")):
        log_rates, state, values = update(log_rates, state)
        history.append(np.sqrt(values))
        bar.set_postfix(best=f"{history[-1].min():.3f}", refresh=False)
    best = log_rates[np.argmin(history[-1])]
    for name, fitted, true in zip(FITTED, np.exp(best), np.exp(truth), strict=True):
        print(f"{name} = {fitted:.3f}, truly {true:.3g}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.semilogy(history, lw=1)
    left.axhline(NOISE, color="k", ls=":", label="noise")
    left.set(xlabel="step of Adam", ylabel="misfit of each start")
    for i, name in enumerate(OBSERVED):
        right.plot(np.linspace(0, 50, 201), curves(best)[i], f"C{i}", label=name)
        right.plot(MINUTES, data[i], f"C{i}o")
    right.set(xlabel="minute", ylabel="concentration: data and best fit")
    left.legend(), right.legend()
    figure.savefig("fit_sbml.png", dpi=100)
    return np.exp(best - truth), history[-1]


if __name__ == "__main__":
    main()
