"""Read InferenceData or a DataTree. Start at `trace`.

- A *group* is one of ArviZ's, such as the posterior. A *container* holds the groups.
- A *row* numbers a draw, chain after chain and in time order. Its *label* is its chain and draw,
  and its *position* is where a group stores it.
- A *scalar* is one element of a variable.
"""
