"""A virus that therapy drives far below `atol`, and that then comes back."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

NETWORK = nsfd.ReactionNetwork("""
    therapy := 5 <= t < 45
    0 -> cells, 1e4
    cells -> 0, 0.01
    cells + virus -> infected + virus, 0 if therapy else 2e-7
    infected -> infected + virus, 200
    infected -> 0, 1
    virus -> 0, 23
""")
Y0, DAYS = NETWORK.state(cells=1e6, virus=0.01), np.linspace(0, 140, 561)
RTOL, ATOL = 1e-4, 1e-6
SOLVERS = {
    "Tsit5": dfx.Tsit5(),
    "Kvaerno5": dfx.Kvaerno5(),
    "Guarded(Tsit5())": nsfd.Guarded(dfx.Tsit5()),
    "Rodas5P()": nsfd.Rodas5P(),
}
# A solve has found the rebound if it is within this fraction of its peak throughout.
FOUND = 0.05


def virus_by(solver):
    """A function from `atol` to the virus on each day, and the steps taken."""

    @jax.jit
    def solve(atol):
        sol = dfx.diffeqsolve(
            NETWORK.term,
            solver,
            0,
            DAYS[-1],
            None,
            Y0,
            saveat=dfx.SaveAt(ts=DAYS),
            stepsize_controller=dfx.PIDController(
                RTOL, atol, jump_ts=NETWORK.jump_times()
            ),
            max_steps=20_000,
            throw=False,
        )
        return sol.ys["virus"], sol.stats["num_steps"]

    return solve


def reference():
    f = lambda t, y: list(
        NETWORK.term.vf(t, dict(zip(Y0, y, strict=True)), None).values()
    )
    options = dict(rtol=1e-10, atol=1e-40, max_step=1)
    y0 = list(Y0.values())
    return solve_ivp(jax.jit(f), DAYS[[0, -1]], y0, "LSODA", DAYS, **options).y[-1]


def main(names=tuple(SOLVERS)):
    exact, loosest = reference(), {}
    found = lambda virus: jnp.max(jnp.abs(virus - exact)) < FOUND * exact.max()
    figure, axes = plt.subplots(
        1, len(names), figsize=(10, 3.5), sharey=True, layout="constrained"
    )
    for axis, name in zip(axes, names, strict=True):
        solve = virus_by(SOLVERS[name])
        # The loosest `atol` from which every tighter one finds it.
        for atol in ATOL * 10.0 ** np.arange(-18, 1):
            virus, count = solve(atol)
            if not found(virus):
                break
            loosest[name], steps = atol, count
        verdict = f"right at atol ≤ {loosest[name]:.0e}"
        print(f"{name}: {verdict}, in {steps:,} steps")

        virus = np.asarray(solve(ATOL)[0])
        axis.semilogy(DAYS, exact, color="0.75", lw=5, label="true solution")
        axis.semilogy(DAYS, np.where(virus > 0, virus, np.nan), label="computed")
        axis.semilogy(
            DAYS, np.where(virus < 0, -virus, np.nan), "C3.", ms=3, label="negative"
        )
        axis.axhline(ATOL, color="k", lw=0.7, ls=":", label="atol")
        axis.axvspan(5, 45, color="C2", alpha=0.12, lw=0, label="therapy")
        axis.set(xlabel="day", ylim=(1e-20, 1e12))
        axis.set_title(f"{name}\n{verdict}", fontsize=10)
    axes[0].set_ylabel(f"virus, at atol = {ATOL:.0e}")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5
    )
    figure.savefig("rebound.png", dpi=100)
    return loosest


if __name__ == "__main__":
    main()
