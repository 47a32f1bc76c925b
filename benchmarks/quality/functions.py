"""Costly steps that a user might run once a draw, made to apply to any posterior.

Each takes the standardised parameters, shaped (draw, d), and a generator for any noise of its own.
It reads the first columns, again from the start if there are too few.
"""

import numpy as np
from scipy.special import expit


def first(z, count):
    return z[:, np.arange(count) % z.shape[1]].T


def index(z, count):
    """Return a weighted sum of some columns, with unit variance if they are independent."""
    slopes = 1 / np.arange(1, min(count, z.shape[1]) + 1) ** 0.5
    return z[:, : len(slopes)] @ slopes / np.linalg.norm(slopes)


def epidemic_peak(z, rng):
    a, b, c = first(z, 3)
    contact, recovery = 0.4 * np.exp(0.12 * a), 0.15 * np.exp(0.08 * b)
    susceptible, infected = expit(2 + 0.4 * c), np.full(len(z), 1e-3)
    peak = infected
    for _ in range(300):
        new = contact * susceptible * infected
        susceptible, infected = susceptible - new, infected + new - recovery * infected
        peak = np.maximum(peak, infected)
    return 1e5 * peak


def net_benefit(z, rng):
    """Follow a cohort through health, illness and death for 30 years, in two arms."""
    onset, death, excess, effect, utility, cost, price, recovery = first(z, 8)

    def arm(relative_risk, yearly_price):
        well, ill, total = np.ones(len(z)), np.zeros(len(z)), 0
        for year in range(30):
            falls = well * expit(-2.5 + 0.2 * onset) * relative_risk
            recovers = ill * expit(-3 + 0.2 * recovery)
            well = (well - falls + recovers) * expit(4 + 0.2 * death)
            ill = (ill + falls - recovers) * expit(2 + 0.2 * excess)
            quality = well + ill * expit(0.6 + 0.2 * utility)
            costs = well * yearly_price + ill * 4000 * np.exp(0.2 * cost)
            total = total + (20_000 * quality - costs) / 1.03**year
        return total

    return arm(np.exp(-0.35 + 0.12 * effect), 2200 * np.exp(0.1 * price)) - arm(1, 0)


def compound_growth(z, rng):
    start, rate = first(z, 2)
    return 100 * np.exp(0.1 * start) * (1.03 + 0.015 * rate) ** 30


def cost_ratio(z, rng):
    a, b, c = first(z, 3)
    return (10 + a + 0.5 * b) / (1 + np.exp(0.4 * c))


def interaction(z, rng):
    a, b, c = first(z, 3)
    return a + 0.5 * b * c + 0.3 * a**2


def queue(z, rng):
    """Count the customers in one simulated hour."""
    return rng.poisson(8 * np.exp(0.3 * np.tanh(index(z, 3))))


SMOOTH = {
    "an epidemic's peak": epidemic_peak,
    "a cohort's net benefit": net_benefit,
    "compound growth": compound_growth,
    "a ratio": cost_ratio,
    "an interaction": interaction,
    "a probability": lambda z, rng: expit(index(z, 6) - 1.5),
    "a sum over 40 parameters": lambda z, rng: np.exp(0.2 * first(z, 40)).sum(axis=0),
    "a response to every parameter": lambda z, rng: np.exp(0.4 * index(z, z.shape[1])),
}
AWKWARD = {
    "a maximum of five": lambda z, rng: first(z, 5).max(axis=0),
    "the value of information": lambda z, rng: np.maximum(-net_benefit(z, rng), 0),
    "an indicator": lambda z, rng: index(z, 4) > 0.8,
    "a skewed loss": lambda z, rng: np.exp(np.abs(index(z, 2)).clip(0, 4)),
    "a wave": lambda z, rng: np.sin(5 * index(z, 4)),
    "a line plus noise": lambda z, rng: index(z, 4) + rng.normal(size=len(z)),
    "a simulated count": queue,
    "pure noise": lambda z, rng: rng.normal(size=len(z)),
}
