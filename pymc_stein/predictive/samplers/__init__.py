"""Step 5: draw one node for a group of rows. Start at `base`; a file has one kind of variable.

- An *operand* is a parameter of the distribution. A *table* holds its values over the rows.
- A *family* is a distribution of independent scalars. `registry` has their quantile functions.
- A *pool* is a sorted set of random draws, which stands in for a quantile function that is unknown.
- A *chunk* is as many scalars or vectors as are drawn at once. `budget` sets its size.
"""
