"""NUTS on the influenza counts of `docs/examples`, under each solver."""

import runpy
import time
from pathlib import Path

import diffrax as dfx
import jax
from numpyro.infer import MCMC, NUTS, init_to_median
from timing import duration, header, row

import diffrax_nsfd as nsfd

DRAWS = 500
# These all give the fitted curve to about four digits.
ADAPTIVE = dfx.PIDController(1e-5, 1e-5)
SOLVERS = {
    "Tsit5": (dfx.Tsit5(), ADAPTIVE),
    "Guarded(Tsit5())": (nsfd.Guarded(dfx.Tsit5()), ADAPTIVE),
}


def sampling():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/influenza.py"))
    header("solver", "first run", "once compiled", "gradients", "β")
    for name, (solver, controller) in SOLVERS.items():
        options = dict(solver=solver, stepsize_controller=controller)
        plain = name == "Tsit5"
        adjoint = dfx.RecursiveCheckpointAdjoint() if plain else nsfd.RecordedAdjoint()
        example["SOLVERS"][name] = dict(options, adjoint=adjoint)
        model = lambda name=name: example["outbreak"](name)

        @jax.jit
        def fit(key, model=model):
            kernel = NUTS(model, init_strategy=init_to_median)
            mcmc = MCMC(kernel, num_warmup=DRAWS, num_samples=DRAWS, progress_bar=False)
            mcmc.run(key, extra_fields=("num_steps",))
            return mcmc.get_samples()["beta"], mcmc.get_extra_fields()["num_steps"]

        jax.clear_caches()
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            beta, steps = jax.block_until_ready(fit(jax.random.key(0)))
            seconds.append(time.perf_counter() - start)
        times = map(duration, (seconds[0], min(seconds[1:])))
        posterior = f"{beta.mean():.2f} ± {beta.std():.2f}"
        row(name, *times, f"{steps.sum():,}", posterior)
