"""Fits the date and the strength of a lockdown, in a field that is written by hand."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

DAYS = np.arange(61.0)
BETA, GAMMA, POPULATION = 0.5, 0.2, 1e5
# The day on which the lockdown starts, and the share of contacts that it stops.
TRUTH, GUESS = np.array([21.4, 0.7]), np.array([14.5, 0.4])
SOLVERS = {"Guarded(Tsit5())": nsfd.Guarded(dfx.Tsit5()), "Tsit5": dfx.Tsit5()}


def sir(t, y, lockdown):
    S, I, _ = y
    date, strength = lockdown
    infections = BETA * jnp.where(t < date, 1, 1 - strength) * S * I / POPULATION
    return jnp.stack([-infections, infections - GAMMA * I, GAMMA * I])


def infected(lockdown, solver):
    return dfx.diffeqsolve(
        nsfd.MassActionTerm(sir),
        solver,
        0,
        DAYS[-1],
        None,
        y0=jnp.array([POPULATION - 10, 10, 0]),
        args=lockdown,
        saveat=dfx.SaveAt(ts=DAYS),
        stepsize_controller=dfx.PIDController(1e-7, 1e-7),
    ).ys[:, 1]


def fit(counts, solver):
    @jax.jit
    @jax.value_and_grad
    def loss(lockdown):
        mean = infected(lockdown, solver)
        return jnp.sum((jnp.log(mean) - np.log(counts)) ** 2)

    bounds = [(0, DAYS[-1]), (0, 1)]
    return minimize(loss, GUESS, jac=True, method="L-BFGS-B", bounds=bounds).x


def main():
    noise = np.random.default_rng(0).lognormal(0, 0.1, len(DAYS))
    counts = noise * infected(TRUTH, SOLVERS["Tsit5"])
    figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    axis.plot(DAYS, counts, ".", color="0.3", label="data")
    fits = {name: fit(counts, solver) for name, solver in SOLVERS.items()}
    for name, lockdown in fits.items():
        label = f"{name}: day {lockdown[0]:.1f}, {lockdown[1]:.0%} fewer contacts"
        [line] = axis.plot(DAYS, infected(lockdown, SOLVERS["Tsit5"]), label=label)
        axis.axvline(lockdown[0], color=line.get_color(), linestyle=":")
        print(label)
    axis.set(xlabel="day", ylabel="infected", yscale="log")
    axis.legend()
    figure.savefig("lockdown.png", dpi=100)
    return fits


if __name__ == "__main__":
    main()
