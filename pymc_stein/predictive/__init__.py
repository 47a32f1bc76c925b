"""Posterior predictive draws as PyMC makes them, but with the noise spread evenly over the draws.

Words
-----
row
    One simulation of the model: a draw of the trace, or one replicate of it.
scalar
    One element of a random variable.
level
    The uniform number that a quantile function turns into a scalar's outcome. It depends only on
    the seed, the variable's name, the scalar's place, and the numbers of chains and draws.
balanced
    Drawn from levels that are stratified across the rows. Each row is still an exact draw.

One call
--------
`call` checks the arguments, and `simulate` runs these steps:

1. `request` lets PyMC's own call say what is drawn afresh, and what comes from the trace.
2. `translate` replaces each random variable of that graph by its quantile function, from
   `families` and `compounds`. These use the `ops`, which run `levels` and `quantiles`.
3. `program` has PyTensor run the new graph, a row at a time.

Then `to_idata` labels the result.
"""

from pymc_stein.predictive.call import repeat_chains, sample_posterior_predictive

__all__ = ["repeat_chains", "sample_posterior_predictive"]
