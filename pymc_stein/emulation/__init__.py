"""Carry a costly function from the kept draws to the whole run, by regression.

- The *values* are those of the user's function at the kept draws, a column for each *scalar*.
  A draw has several rows of them if the function was run there more than once.
- The *run* is every draw of the trace, with the weights under which it stands for the posterior.
- A *held-out* prediction is made without the draw that it is for. Its error is a *residual*.
- An *imputation* is a prediction plus the residual of a kept draw, its *donor*, so that it varies
  as a value would.
"""
