"""The vector-host model over a wide prior, by `Tsit5` and by `ReversibleNSFD`."""

import diffrax as dfx
import jax
import matplotlib.pyplot as plt
import numpy as np

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

DAYS = np.arange(366.0)
model = nsfd.models.vector_host()


def solve_all(draws, solver, controller):
    def solve(args):
        options = dict(saveat=dfx.SaveAt(ts=DAYS), stepsize_controller=controller)
        return dfx.diffeqsolve(
            model.term, solver, 0, 365, 1.0, model.y0, args, **options
        ).ys

    return np.asarray(jax.jit(jax.vmap(solve))(draws))


def main(count=1024):
    draws = nsfd.models.vector_host_prior(count)
    runs = {
        "Tsit5, rtol = atol = 1e-6": solve_all(
            draws, dfx.Tsit5(), dfx.PIDController(1e-6, 1e-6)
        ),
        "ReversibleNSFD, dt0 = 1": solve_all(
            draws, nsfd.ReversibleNSFD(), nsfd.ClampedStepSize()
        ),
    }

    figure, axes = plt.subplots(
        1, 2, figsize=(10, 3.6), sharey=True, layout="constrained"
    )
    negative = [(ys < 0).any(axis=(1, 2)) for ys in runs.values()]
    shown = np.flatnonzero(negative[0])[:25]
    for axis, (name, ys), bad in zip(axes, runs.items(), negative, strict=True):
        summary = f"{name}: {bad.sum()} of {count:,} go negative"
        print(summary)
        axis.plot(DAYS, ys[shown, :, 3].T, lw=0.7, color="C0")
        axis.axhspan(-1e-4, 0, color="C3", alpha=0.15, lw=0)
        axis.set_yscale("symlog", linthresh=1e-9)
        axis.set(
            title=summary,
            xlabel="day",
            ylim=(-1e-4, 1e3),
            yticks=[-1e-6, 0, 1e-6, 1e-3, 1, 1e3],
        )
        axis.title.set_size(11)
    axes[0].set_ylabel(f"infected hosts, in {len(shown)} of those draws")
    figure.savefig("ensemble.png", dpi=100)
    return list(runs.values())


if __name__ == "__main__":
    main()
