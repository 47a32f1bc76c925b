"""A trace and its model in; the sample that the core works on, and its record, out."""
