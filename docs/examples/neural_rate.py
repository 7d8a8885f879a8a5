"""Learns a contact rate with a small network, inside a model that stays positive.

The network sets a rate, not a flow. The flow is that rate times `S * I`, so it stops
when either is empty, whatever the weights. This runs in JAX's default float32.
"""

import diffrax as dfx
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import diffrax_nsfd as nsfd

DAYS = np.linspace(0, 80, 41)


def true_contact(infected):
    """People mix less as cases rise."""
    return 0.45 / (1 + 8 * infected)


class LearntContact(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, infected):
        return jax.nn.softplus(self.network(10 * infected[None]) - 1)


def epidemic(t, y, contact):
    S, I, _ = y
    cases = contact(I) * S * I
    return jnp.stack([-cases, cases - 0.1 * I, 0.1 * I])


TERM = nsfd.NonlocalTerm.from_vector_field(epidemic, nsfd.Domain([(np.ones(3), None)]))


def simulate(contact):
    y0, saveat = jnp.array([0.99, 0.01, 0.0]), dfx.SaveAt(ts=DAYS)
    solver = nsfd.ReversibleNSFD()
    return dfx.diffeqsolve(TERM, solver, 0, 80, 1.0, y0, contact, saveat=saveat).ys


def main(steps=600):
    noise = np.random.default_rng(0).normal(0, 0.03, len(DAYS))
    observed = simulate(true_contact)[:, 1] * np.exp(noise)
    network = eqx.nn.MLP(1, "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
    contact, optimiser = LearntContact(network), optax.adam(0.02)
    state = optimiser.init(eqx.filter(contact, eqx.is_array))

    def misfit(contact):
        ys = simulate(contact)
        return jnp.mean((jnp.log(ys[:, 1]) - jnp.log(observed)) ** 2), ys

    @eqx.filter_jit
    def update(contact, state):
        (loss, ys), gradient = eqx.filter_value_and_grad(misfit, has_aux=True)(contact)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(contact, change), state, loss, ys

    for _ in range(steps):
        contact, state, loss, ys = update(contact, state)
    levels = jnp.linspace(0.01, observed.max(), 50)
    learnt = jax.vmap(contact)(levels)
    worst = jnp.abs(learnt / true_contact(levels) - 1).max()
    print(f"misfit {loss**0.5:.3f} with noise 0.03; the rate is within {worst:.0%}")

    figure, (fit, rate) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    fit.plot(DAYS, observed, "k.", label="data")
    fit.plot(DAYS, ys[:, 1], label="fit")
    fit.set(xlabel="day", ylabel="infected share")
    rate.plot(levels, true_contact(levels), "k--", label="true")
    rate.plot(levels, learnt, label="learnt")
    rate.set(xlabel="infected share", ylabel="contact rate")
    fit.legend()
    rate.legend()
    figure.savefig("neural_rate.png", dpi=100)
    return loss**0.5, worst


if __name__ == "__main__":
    main()
