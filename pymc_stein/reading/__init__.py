"""A trace, and its model if there is one, in; the sample that the core works on out."""
