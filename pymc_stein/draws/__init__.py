"""What weighing, searching and measuring share: the draws, the options, and how draws are compared.

- A *point* is a draw in unconstrained space, and a *coordinate* one of its numbers.
- A *score* is the gradient of the log density at a point.
- A *row* is a draw's place in a `Sample`, and a *subset* the draws that are kept.
- A *quantity* is any scalar that has a value at each draw, such as a parameter or a prediction.
  The *features* of a sample are all the quantities that a subset should match.
"""
