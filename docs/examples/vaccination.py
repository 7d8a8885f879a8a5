"""A vaccination campaign that starts and stops on events."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optimistix as optx

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

NETWORK = nsfd.ReactionNetwork("""
    S + I -> 2 I, beta
    I -> R, gamma
    S -> V, vaccination
""")
START = dict(S=99_990.0, I=10.0, R=0.0, V=0.0)
END = 250.0


@jax.jit
def run_until(t0, y0, vaccination, infected, vaccinated):
    """Runs until `I` or `V` rises through the given level, or to the end."""
    triggers = [
        lambda t, y, args, **_: y["I"] - infected,
        lambda t, y, args, **_: y["V"] - vaccinated,
    ]
    return dfx.diffeqsolve(
        NETWORK.term,
        nsfd.ReversibleNSFD(),
        t0,
        END,
        0.25,
        y0,
        dict(beta=2.5e-6, gamma=0.1, vaccination=vaccination),
        saveat=dfx.SaveAt(t0=True, steps=True),
        stepsize_controller=nsfd.ClampedStepSize(),
        event=dfx.Event(triggers, optx.Newton(1e-9, 1e-6), direction=True),
    )


def simulate(phases):
    """The saved times and states of each phase. A phase starts where the last ended."""
    t, y, pieces = 0.0, START, []
    for phase in phases:
        sol = run_until(*jax.tree.map(np.float64, (t, y, *phase)))
        saved = jnp.isfinite(sol.ts)
        pieces.append((sol.ts[saved], {name: x[saved] for name, x in sol.ys.items()}))
        t, y = jax.tree.map(lambda x: x[-1], pieces[-1])
    return pieces


def main():
    never = 1e9
    # Wait for 1,000 cases, vaccinate until 40,000 doses are gone, then wait again.
    campaign = simulate([(0, 1000, never), (0.04, never, 40_000), (0, never, never)])
    [(ts, unchecked)] = simulate([(0, never, never)])
    (before, _), (during, _), (_, after) = campaign
    print(f"campaign from day {before[-1]:.2f} to day {during[-1]:.2f}")
    print(f"cases: {after['R'][-1]:,.0f}, against {unchecked['R'][-1]:,.0f} without it")

    figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    axis.plot(ts, unchecked["I"], "--", color="0.4", label="no campaign")
    times, infected = np.hstack([(t, y["I"]) for t, y in campaign])
    axis.plot(times, infected, label="with the campaign")
    axis.axvspan(before[-1], during[-1], alpha=0.15, label="vaccinating")
    axis.set(xlabel="day", ylabel="infected")
    axis.legend()
    figure.savefig("vaccination.png", dpi=100)
    return campaign, unchecked


if __name__ == "__main__":
    main()
