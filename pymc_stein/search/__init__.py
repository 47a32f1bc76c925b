"""Draws in, weighted or not; the rows to keep out, in order. Start at `anchored`.

- A *candidate* is a draw that may be chosen.
- A *term* is one kernel of the objective, and its *share* how much it counts.
- The *anchor* is the terms that tie the subset to the weighted draws.
- A *block* is as many candidates as the processor works on at once, and a *lane* one place in it.
"""
