"""The default method less one thing. docs/methods.md has a row for each but the control."""

from benchmarks.ablation.measuring import Variant
from pymc_stein.search.terms import SHARES, QuantityShares

CONTROL = "nothing"  # a change that cannot matter shows how large a loss chance can give
NEVER = 10**9
LOW_DIMENSIONS = "few|exact|biased draws|focus|discrete"
BIASED = "biased|burn-in|off|mean-field"


def with_shares(groups="", **shares):
    return Variant({"search.anchored.SHARES": SHARES._replace(**shares)}, groups)


def in_the_weights(groups, **constants):
    return Variant({f"weighing.tilting.{k}": x for k, x in constants.items()}, groups)


def inward(marginals, variances=0.0, outward=False):
    return QuantityShares(marginals, variances)


VARIANTS = {
    CONTROL: with_shares(energy=1.02 * SHARES.energy),
    "Stein": with_shares(stein=1e-9),
    "energy": with_shares(energy=0.0),
    "means": with_shares(means=0.0),
    "covariance": with_shares(covariance=0.0),
    "narrow spreads": with_shares("600", narrow_spreads=0.0),
    "pairs": with_shares(LOW_DIMENSIONS, pairs=0.0),
    "whitening": Variant({"draws.geometry._MOST_COORDINATES": 0}, "few parameters, no"),
    "parameters": with_shares(parameters=0.0),
    "predictions": with_shares("parameters, model", predictions=0.0),
    "focus": with_shares("focus", focus=0.0),
    "deterministics": with_shares("Deterministics", deterministics=0.0),
    "outcomes": with_shares("stored", outcomes=0.0),
    "summaries": with_shares("long vector", summaries=0.0),
    "scores": with_shares(scores=0.0),
    "log densities": with_shares(log_densities=0.0),
    "variances": with_shares(variances=0.0),
    "tails": with_shares(LOW_DIMENSIONS, tails=0.0),
    "outward tails": Variant({"search.anchored.QuantityShares": inward}, LOW_DIMENSIONS),
    "variables alike": Variant({"draws.features._VARIABLES_ALIKE": 0.0}, "parameters, model"),
    "Stein share's growth": Variant({"search.terms._STEIN_SHARE_A_SQUARED_TILT": 0.0}, BIASED),
    "its fading": Variant({"search.terms._STEIN_FADES_FROM": NEVER}, BIASED),
    "swaps": Variant({"search.anchored._MOST_PASSES": 0}),
    "further passes": Variant({"search.anchored._MOST_PASSES": 1}),
    "burn-in": Variant({"weighing.checks._SHORTEST_BURN_IN": NEVER}, BIASED),
    "whitened identities": in_the_weights("few parameters, model|" + BIASED, _WHITEN_UP_TO=0),
    "identities of pairs": in_the_weights("few parameters, model|" + BIASED, _ALL_PAIRS_UP_TO=0),
    "the narrowest direction": in_the_weights(BIASED, TOO_NARROW=0.0),
    "clear failures": in_the_weights(BIASED, _CLEAR_FAILURE=NEVER),
    "least support": Variant({"weighing.weigh._LEAST_SUPPORT": 0.0}, BIASED),
}
