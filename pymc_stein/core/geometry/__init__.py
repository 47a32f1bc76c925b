"""How draws are compared with each other. The search and the measure share this.

- *Whitened* coordinates are uncorrelated, with unit variance.
- A *quantity* is any scalar that has a value at each draw, such as a parameter or a prediction.
- The *features* of a sample are all the quantities that a subset should match.
"""
