"""Fits a drug's kinetics to many subjects, each with a schedule of their own.

The data are the model's own, with 10% noise, so the right answer is known.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

# Elimination saturates, so the doses do not simply add up.
NETWORK = nsfd.ReactionNetwork("""
    Gut -> Body, absorption
    Body -> 0; Vmax * level / (Km + level)
    level := Body / (volume * weight)
""")
TRUTH = dict(absorption=1.2, Vmax=20.0, Km=4.0, volume=0.6, lag=0.5)
GUESS = dict(absorption=0.7, Vmax=12.0, Km=2.0, volume=1.0, lag=0.3)
MOST_DOSES, SAMPLES, NOISE, BACKGROUND = 8, 10, 0.1, 0.05


def recruit(random):
    count, interval = random.integers(2, MOST_DOSES + 1), random.choice([8, 12, 24])
    hours = interval * np.arange(MOST_DOSES) + random.uniform(0, 1, MOST_DOSES)
    end = hours[count - 1] + 24
    early = hours[0] + np.array([1, 2, 4])
    return dict(
        # A dose at infinity is never given, so schedules can differ in length.
        hours=np.where(np.arange(MOST_DOSES) < count, hours, np.inf),
        mg=random.choice([100.0, 200.0, 300.0]),
        weight=random.uniform(50, 100),
        samples=np.append(early, np.sort(random.uniform(6, end, SAMPLES - 3))),
    )


def levels(log_parameters, subject):
    args = dict(zip(TRUTH, jnp.exp(log_parameters), strict=True))
    dose = nsfd.Dose("Gut", subject["hours"] + args["lag"], subject["mg"])
    args["weight"] = subject["weight"]
    return nsfd.simulate(NETWORK, subject["samples"], {}, args, events=[dose])["level"]


def main(subjects=200):
    random = np.random.default_rng(0)
    study = [recruit(random) for _ in range(subjects)]
    study = jax.tree.map(lambda *columns: np.stack(columns), *study)

    @jax.jit
    def predict(log_parameters):
        """The logarithm of every sample, and its Jacobian."""
        everyone = lambda x: jax.vmap(levels, (None, 0))(x, study)
        both = lambda x: (jnp.log(everyone(x) + BACKGROUND).ravel(),) * 2
        return jax.jacfwd(both, has_aux=True)(log_parameters)[::-1]

    truth, guess = (np.log(list(x.values())) for x in (TRUTH, GUESS))
    data = predict(truth)[0] + NOISE * random.normal(size=subjects * SAMPLES)
    fit = least_squares(lambda x: predict(x)[0] - data, guess, lambda x: predict(x)[1])
    errors = NOISE * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    for name, value, error in zip(TRUTH, np.exp(fit.x), errors, strict=True):
        print(f"{name} = {value:.3g} ± {error:.1%}, truly {TRUTH[name]}")

    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    measured = np.exp(data).reshape(subjects, SAMPLES) - BACKGROUND
    for index, axis in enumerate(axes):
        subject = {key: column[index] for key, column in study.items()}
        hours = np.linspace(0, subject["samples"][-1], 400)
        axis.plot(hours, levels(fit.x, subject | {"samples": hours}))
        axis.plot(subject["samples"], measured[index], "o")
        axis.set(xlabel="hour", title=f"subject {index + 1}")
    axes[0].set(ylabel="mg/L: data and fit")
    figure.savefig("dosing_study.png", dpi=100)
    return fit.x - truth, errors


if __name__ == "__main__":
    main()
