"""Draws in; a weight for each, and the findings about them, out. Start at `weigh`.

- *Stein's identities* are means that must be zero under the posterior, such as that of the score.
  An *obstacle* is what makes them fail even there.
- The *base* weights are those that the draws came with. To *tilt* them is to change them as little
  as makes the identities hold.
- The *findings* are all that bears on whether the result is right.
"""
