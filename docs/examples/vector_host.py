"""The paper's vector-host model: its four properties and its invariant region."""

import diffrax as dfx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)
model = nsfd.models.vector_host()


@jax.jit
def solve(t0, t1, h, y0):
    saveat = dfx.SaveAt(ts=jnp.linspace(t0, t1, 366))
    solver = nsfd.ReversibleNSFD()
    return dfx.diffeqsolve(
        model.term, solver, t0, t1, h, y0, model.args, saveat=saveat
    ).ys


def main():
    y0, days = np.asarray(model.y0), np.arange(366.0)
    f = jax.jit(lambda t, y: model.term.vf(t, y, model.args))
    h_bar = float(nsfd.max_step_size(model.term, y0, model.args))
    ys = solve(0.0, 365.0, 1.0, y0)

    exact = solve_ivp(f, (0, 365), y0, "DOP853", days, rtol=1e-12, atol=1e-12).y.T
    steps = np.array([1, 0.5, 0.25, 0.125])
    errors = [np.abs(solve(0.0, 365.0, h, y0) - exact).max() for h in steps.tolist()]
    order = np.polyfit(np.log(steps), np.log(errors), 1)[0]

    returned = solve(20.0, 0.0, -1.0, np.asarray(solve(0.0, 20.0, 1.0, y0)[-1]))[-1]
    reversal = np.abs(returned - y0).max()

    disease_free = np.array([1e4, 0, 1e3, 0, 0])
    drift = np.abs(solve(0.0, 365.0, 5.0, disease_free)[-1] - disease_free).max()
    report = nsfd.check_model(
        model.term, y0, model.args, equilibrium=disease_free, step=5.0
    )
    verdicts = report.stability.continuous, report.stability.discrete
    closed_form = nsfd.models.vector_host_step_bound(model.args)

    print(f"safe step h̄:         {h_bar:.3f} days")
    print(f"the paper's bound:   {closed_form:.4f} days")
    print(f"observed order:      {order:.2f}")
    print(f"smallest population: {ys.min():.3g} ({ys[1:].min():.3g} after the start)")
    print(f"20 days and back:    {reversal:.1e} from the start")
    print(f"disease-free state:  moves by {drift:g} in a year")
    print("its stability:       {}; under the scheme, {}".format(*verdicts))

    figure, (course, region, convergence) = plt.subplots(
        1, 3, figsize=(12, 3.8), layout="constrained"
    )
    course.plot(days, ys[:, 2:], label=["susceptible", "infected", "recovered"])
    course.set(title="Hosts", xlabel="day")
    course.legend()
    region.fill([0, 1e3, 0], [0, 0, 1e3], color="0.92")
    for S, I in [(990, 10), (600, 400), (0, 1000), (0, 400), (300, 1), (650, 1)]:
        path = solve(
            0.0, 365.0, 0.9 * h_bar, np.array([9900.0, 100, S, I, 1e3 - S - I])
        )
        region.plot(path[:, 2], path[:, 3])
    region.set(title="The invariant region, at h = 0.9 h̄", xlabel="S", ylabel="I")
    convergence.loglog(steps, errors, "o-")
    convergence.set(title=f"Order {order:.2f}", xlabel="h", ylabel="largest error")
    convergence.set_xticks(steps, map(str, steps))
    convergence.set_xticks([], minor=True)
    figure.savefig("vector_host.png", dpi=100)
    print("saved vector_host.png")
    return dict(
        h_bar=h_bar, order=order, smallest=ys.min(), reversal=reversal, drift=drift
    )


if __name__ == "__main__":
    main()
