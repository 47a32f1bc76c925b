"""Posterior predictive draws as PyMC makes them, but with the noise spread evenly over the draws.

Words
-----
row
    One simulation of the model: a draw of the trace, or one replicate of it.
scalar
    One element of a random variable.
level
    The uniform number that a quantile function turns into a scalar's outcome.
candidate
    One of the eight levels that each row is offered for a scalar. It keeps one.
key
    What candidates are sorted by. Those that are kept are evenly spread in it.
balanced
    Drawn in this way, for all rows at once. Each row is still an exact draw.
stage
    Values that are computed row by row, and then the balanced nodes that need only those.
pace
    How often a value changes: never, at each draw, or at each row or step.
lane
    One of the sums that a variable's scalars add to, such as one series' running total.
block
    A ``with balanced_noise():`` statement. Its calls with one seed share their levels.

One call, step by step
----------------------
Take 100 draws of ``mu`` and ``tau``, and predict for new groups::

    z = pm.Normal("z", shape=5)
    effect = mu + tau * z
    pm.Poisson("y", pm.math.exp(effect))

`call` checks the arguments, and `simulate` runs these steps, each of which is a folder:

1. `ask` runs PyMC's own call without computing anything. It learns that ``mu`` and ``tau`` come
   from the trace, and that ``y`` is wanted.
2. `translate` turns the random variables ``z`` and ``y`` into balanced `nodes`, each with a
   sampler.
3. `plan` finds two stages, as ``y`` must wait for ``z``. The key of ``z`` is ``effect``, since the
   same ``z`` means another effect in each row. The key of ``y`` is its own value.
4. `run` computes the first stage row by row: the key's offset ``mu`` and its slope ``tau``.
5. `samplers` has the node's sampler. It makes each scalar's candidates, and their keys.
6. `noise` keeps one candidate a row, and the sampler turns that level into an outcome.

Steps 4 to 6 come again for ``y``, whose stage computes ``exp(effect)``. Then `to_idata` labels the
result. `scenarios` remembers a block's levels, and `failures` says what a step that fails leads to.
At the level DEBUG, the log shows the plan of any call.
"""

from pymc_stein.predictive.call import repeat_chains, sample_posterior_predictive

__all__ = ["repeat_chains", "sample_posterior_predictive"]
