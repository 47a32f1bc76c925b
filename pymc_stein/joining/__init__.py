"""A trace, and its model if there is one, in; the core's sample, and the result's record, out."""
