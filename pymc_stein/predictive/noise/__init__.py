"""Step 6: choose each row's level, so that the outcomes are spread evenly. It needs only arrays.

Start at `halving`. Arrays are shaped (scalar, row), and those of candidates (candidate, scalar,
row).

- A *stratum* is one of the eight equal ranges of levels. A row has a candidate in each.
- A *stream* is the random numbers of one node. They depend on the seed and the variable's name.
- *Rough* quantiles only serve as keys. Those of the levels that are kept are exact.
"""
