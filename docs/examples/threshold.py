"""The paper's model across its epidemic threshold, and what long steps make of it."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

MODEL = nsfd.models.vector_host()
R0 = np.linspace(0.42, 1.98, 40)
DISEASE_FREE = jnp.array([1e4, 0, 1e3, 0, 0])
SEEDED = jnp.array([1e4, 0, 999, 1, 0])
STEP, STEPS, SHOWN = 10.25, 4000, 16
SOLVERS = nsfd.ReversibleNSFD(), dfx.Euler(), dfx.Heun()


def rates(r0):
    """The rate `q` at which vectors infect hosts is set to give this R0."""
    k, (vectors, _, hosts, _, _) = MODEL.args, DISEASE_FREE
    critical = k["mu_v"] * (k["mu"] + k["alpha"]) / (k["p"] * vectors * hosts)
    return k | {"q": r0**2 * critical}


def branches():
    """With no seed the disease stays absent, which gives the unstable branch too."""
    starts = jnp.repeat(jnp.stack([DISEASE_FREE, SEEDED]), len(R0), axis=0)
    find = lambda r0, y0: nsfd.steady_state(MODEL.term, y0, rates(r0))
    steady = jax.vmap(find)(np.tile(R0, 2), starts)
    return steady.y[:, 3].reshape(2, -1), steady.stable.reshape(2, -1)


def last_steps(solver):
    # With no domain the steps are not divided, so all three solvers take the same ones.
    term = dfx.ODETerm(MODEL.term.vector_field)
    saveat = dfx.SaveAt(ts=STEP * np.arange(STEPS - SHOWN, STEPS))
    solve = lambda r0: dfx.diffeqsolve(
        term, solver, 0, STEP * STEPS, STEP, SEEDED, rates(r0), saveat=saveat
    )
    return jax.vmap(solve)(R0).ys[..., 3]


def main():
    infected, stable = branches()
    ends = {type(solver).__name__: last_steps(solver) for solver in SOLVERS}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="tight")
    for axis, (name, end) in zip(axes, ends.items(), strict=True):
        axis.plot(R0, infected[1], "k", label="stable equilibrium")
        unstable = np.where(stable[0], np.nan, infected[0])
        axis.plot(R0, unstable, "k--", label="unstable equilibrium")
        dots = axis.plot(R0, end, "C1.", markersize=4)
        dots[0].set_label(f"the last {SHOWN} steps")
        axis.set(title=f"{name}, steps of {STEP:g} days", xlabel="R0")
    axes[0].set(ylabel="infected hosts", ylim=(-20, 170))
    axes[0].legend()
    figure.savefig("threshold.png", dpi=100)
    return infected, stable, ends


if __name__ == "__main__":
    main()
