"""The usual experiments of an NSFD paper: long steps, a phase portrait, and a wave."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)
SOLVERS = {"ReversibleNSFD": nsfd.ReversibleNSFD(), "Heun": dfx.Heun()}


def steps(term, solver, end, h, y0):
    """The state after each step, and how many steps were divided."""
    count, saveat = round(end / h), dfx.SaveAt(t0=True, steps=True, solver_state=True)
    sol = dfx.diffeqsolve(term, solver, 0, end, h, y0, saveat=saveat, max_steps=count)
    return np.asarray(sol.ys), int(getattr(sol.solver_state, "num_divided_steps", 0))


def long_steps(axis):
    """With no domain this is the paper's map as it stands, however long the step."""
    logistic, ends = nsfd.MassActionTerm(lambda t, y, _: y * (1 - y), None), {}
    for name, solver in SOLVERS.items():
        ys, _ = steps(logistic, solver, 75, 2.5, jnp.array(0.5))
        axis.plot(2.5 * np.arange(len(ys)), ys, ".-", label=name)
        ends[name] = ys[-1]
    axis.set(title="Logistic growth, at a step of 2.5", xlabel="t", ylabel="y")
    axis.legend()
    return ends


def phase_portrait(axis):
    """The true orbit is closed, as the model keeps the value of its `energy`."""
    field = lambda t, y, _: y * jnp.array([1 - y[1], y[0] - 1])
    energy, drifts = lambda ys: np.sum(ys - np.log(ys), axis=-1), {}
    for name, solver in reversed(SOLVERS.items()):
        end = 1000 if name == "ReversibleNSFD" else 100
        ys, divided = steps(
            nsfd.MassActionTerm(field), solver, end, 0.4, jnp.array([2.0, 1])
        )
        colour = f"C{list(SOLVERS).index(name)}"
        axis.plot(*ys.T, ".", ms=2, color=colour, label=f"{name}, to t = {end}")
        drifts[name] = np.ptp(energy(ys))
    axis.set(
        title="Lotka-Volterra, at a step of 0.4", xlabel="prey", ylabel="predators"
    )
    axis.legend()
    return drifts, divided


def travelling_wave(axis):
    """Fisher's equation, whose front tends to a speed of 2."""
    x = np.arange(0, 200, 0.5)

    def fisher(t, u, _):
        beside = jnp.pad(u, 1, "edge")
        return (beside[:-2] - 2 * u + beside[2:]) / 0.5**2 + u * (1 - u)

    term, u0 = nsfd.MassActionTerm(fisher, nsfd.Domain(upper=1.0)), 1.0 * (x < 5)
    us, divided = steps(term, SOLVERS["ReversibleNSFD"], 80, 0.2, u0)
    axis.plot(x, us[::50].T, "C0")
    axis.set(title="Fisher's equation, every 10 units of time", xlabel="x", ylabel="u")
    speed = 0.5 * (us[-1].sum() - us[-51].sum()) / 10
    return speed, (us.min(), us.max()), divided


def main():
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    ends = long_steps(axes[0])
    drifts, redone = phase_portrait(axes[1])
    speed, extremes, divided = travelling_wave(axes[2])
    for name in SOLVERS:
        print(
            f"{name} ends at {ends[name]:.4f}; its energy varies by {drifts[name]:.2g}"
        )
    print("the wave has a speed of {:.3f}, within [{}, {}]".format(speed, *extremes))
    print(f"steps that were divided: {redone + divided}")
    figure.savefig("long_steps.png", dpi=100)
    print("saved long_steps.png")
    return ends, drifts, speed, extremes, redone + divided


if __name__ == "__main__":
    main()
