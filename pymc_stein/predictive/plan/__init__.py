"""Step 3: decide what is drawn when, and what its candidates are sorted by. Start at `stages`.

- A node is *pending* until it is drawn.
- A *lookahead* holds the graphs of one variable's keys. They are found in the graph's *linear
  part*: what follows from the pending nodes by sums and scalings alone.
- A *link* is the offset and slope by which a scalar feeds an outcome.
- A *total* is a sum, or a running sum, that a variable's scalars add to.
- A *shock* is a random variable in a scan's step. A *transition* leads from it to a state.
- A *program* computes some of the graph's variables, each no more often than its pace.
"""
