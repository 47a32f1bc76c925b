"""Load a trace's draws into the `Sample` that the core works on. Start at `with_model`.

- An *interpretation* is one way in which a trace may relate to a model: whose data were sampled,
  in which order the axes lie, and whether a library converted the draws.
- The *model check* picks one, by the *evidence* in the trace, such as the sampler's log density.
- A *source* is the sample, with what is known of where it came from.
"""
