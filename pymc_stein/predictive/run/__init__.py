"""Step 4: compute each stage row by row, and hand its nodes to their samplers.

Start at `simulation`.

- A *column* holds one variable's value at every row, from one stage to the next.
- A *group* is the rows of a node that are balanced together: all of them, if they fit into memory
  and agree in shape.
- A scan is run the other way round, one *step* at a time for all rows. Each step has its own
  stages, so its sampler is here, in `scans`.
"""
