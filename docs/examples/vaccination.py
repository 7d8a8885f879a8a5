"""A vaccination campaign that starts and stops on events."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import diffrax_nsfd as nsfd

jax.config.update("jax_enable_x64", True)

NETWORK = nsfd.ReactionNetwork("""
    S + I -> 2 I, beta
    I -> R, gamma
    S + Clinics -> V + Clinics, vaccination
""")
START, DAYS = dict(S=99_990, I=10), np.arange(251)
RATES = dict(beta=2.5e-6, gamma=0.1, vaccination=0.04, stock=40_000)
EVENTS = [
    nsfd.When(
        lambda t, y, args: y["I"] - args["alarm"],
        lambda t, y, args: y | {"Clinics": 1},
    ),
    nsfd.When(
        lambda t, y, args: y["V"] - args["stock"],
        lambda t, y, args: y | {"Clinics": 0},
    ),
]


def epidemic(alarm):
    """The clinics open when this many are ill, and close when the doses run out."""
    return nsfd.simulate(NETWORK, DAYS, START, RATES | {"alarm": alarm}, events=EVENTS)


def main():
    campaign, unchecked = epidemic(1000.0), epidemic(1e9)
    opening, closing = campaign.event_ts[:2]
    cost = jax.grad(lambda alarm: epidemic(alarm)["R"][-1])(1000.0)
    print(f"campaign from day {opening:.2f} to day {closing:.2f}")
    print(f"cases: {campaign['R'][-1]:,.0f}, against {unchecked['R'][-1]:,.0f}")
    print(f"waiting for one more to be ill costs {cost:.2f} cases")

    figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    axis.plot(DAYS, unchecked["I"], "--", color="0.4", label="no campaign")
    axis.plot(DAYS, campaign["I"], label="with the campaign")
    axis.axvspan(opening, closing, alpha=0.15, label="vaccinating")
    axis.set(xlabel="day", ylabel="infected")
    axis.legend()
    figure.savefig("vaccination.png", dpi=100)
    return campaign, unchecked


if __name__ == "__main__":
    main()
