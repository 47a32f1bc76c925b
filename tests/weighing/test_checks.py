"""What is said about poor draws, however they are split into chains."""

import logging
import re
from functools import partial

import numpy as np
import pytest

from pymc_stein import ksd_array, thin_array
from tests.helpers import Mixture, autoregressive, caught, said


@pytest.mark.parametrize(
    ("chains", "draws"), [(4, 30), (64, 20), (256, 500), (1000, 128), (3000, 8)]
)
def test_stuck_chains_are_reweighted_at_any_number(rng, chains, draws):
    mixture = Mixture(offset=6)
    points = mixture.draw(rng, chains * draws, np.repeat(np.arange(chains) % 2, draws))
    with caught() as messages:
        rows = thin_array(**mixture.at(points.reshape(chains, draws, 2)), draws=50)
    assert said(messages, "2 separate modes and were reweighted")
    assert np.mean(points[rows, 0] < 0) == pytest.approx(0.2, abs=0.04)


def test_one_chain_among_hundreds_finds_the_main_mode(rng):
    mixture = Mixture(offset=6)
    points = mixture.draw(rng, 300 * 400, np.repeat(np.arange(300) == 123, 400).astype(int))
    with caught():
        rows = thin_array(**mixture.at(points.reshape(300, 400, 2)), draws=50)
    assert np.mean(points[rows, 0] < 0) == pytest.approx(0.2, abs=0.04)


@pytest.mark.parametrize(("chains", "draws"), [(4, 20), (300, 100), (2000, 4)])
@pytest.mark.parametrize("apart", [False, True])
def test_disagreement_is_seen_at_any_number_of_chains(rng, chains, draws, apart):
    x = rng.normal(size=(chains, draws, 3))
    if apart:
        x[..., 1] = 0.3 * x[..., 1] + np.linspace(-1.6, 1.6, chains)[:, None]
    with caught() as messages:
        thin_array(x, -x, 20)
    assert said(messages, "disagree about column 1") == apart
    assert apart or not messages


def test_checks_that_cannot_run_say_so(rng, caplog):
    x = rng.normal(size=(2, 15, 2))
    with caplog.at_level(logging.INFO, "pymc.stein_thin"):
        thin_array(x, -x, 5)
    for check in ("boundaries", "separate modes", "chains that disagree", "missing tails"):
        assert check in caplog.text


def test_slow_chains_are_called_slow_and_not_biased():
    slow = 0
    for seed in range(8):
        x = autoregressive(np.random.default_rng(seed), (4, 1000, (3, 10)[seed % 2]), 0.99)
        with caught() as messages:
            thin_array(x, -x, 50, logp=-(x**2).sum(axis=-1) / 2)
        assert not said(messages, "look biased")
        slow += said(messages, "mix slowly")
    assert slow >= 6


def test_bias_is_still_seen_in_autocorrelated_chains(rng):
    x = 0.8 + autoregressive(rng, (4, 1000, 3), 0.8)
    with caught() as messages:
        thin_array(x, -x, 50)
    assert said(messages, "look biased")


def test_bias_in_one_of_very_many_coordinates_is_corrected(rng):
    x = rng.normal(size=(2000, 1100))
    x[:, 1090] += 1
    with caught() as messages:
        kept = x[thin_array(x, -x, 30)]
    assert said(messages, "column 1090 moved by -")
    assert kept[:, 1090].mean() < 0.9


def test_a_long_poor_trace_is_searched_further(rng):
    x = rng.normal(1.2, 1, (200_000, 4))
    with caught() as messages:
        kept = x[thin_array(x, -x, 50)]
    assert not said(messages, "cannot support")
    np.testing.assert_allclose(kept.mean(axis=0), 0, atol=0.1)


def test_negated_scores_are_named(rng):
    x = rng.normal(size=(1000, 3))
    for call in (partial(thin_array, draws=20), partial(thin_array, method="stein"), ksd_array):
        with caught() as messages:
            call(x, x)
        (message,) = messages
        assert "wrong sign" in message


def test_a_size_that_rose_is_not_said_to_fall(rng):
    x = rng.normal(size=(4, 500, 3))
    x[:, :60] = 8 + x[:, :1]
    with caught() as messages:
        thin_array(x, -x, 50)
    assert said(messages, "large correction")
    assert not said(messages, "fell")


@pytest.mark.parametrize(("mean", "sd"), [(1.2, 1.3), (-0.5, 1), (0, 1.4)])
def test_the_figures_of_a_correction_are_those_of_the_result(rng, mean, sd):
    points = rng.normal(mean, sd, (4000, 1))
    with caught() as messages:
        kept = points[thin_array(points, -points, 100)]
    shift, stretch = re.search(r"moved by (\S+) sd and its spread by (\S+)%", messages[0]).groups()
    assert float(shift) == pytest.approx((kept.mean() - points.mean()) / points.std(), abs=0.02)
    assert int(stretch) == pytest.approx(100 * (kept.std() / points.std() - 1), abs=2)
