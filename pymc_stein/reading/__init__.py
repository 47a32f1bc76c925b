"""Read a trace, with its model or without, into a `Sample`. Start at `with_model`.

- An *interpretation* is one way in which a trace may relate to a model: whose data were sampled,
  in which order the axes lie, and whether a library converted the draws.
- The *model check* picks one, by a *witness* in the trace, such as the sampler's log density.
"""
