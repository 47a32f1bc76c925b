"""Let the calls of one block share their noise, and say so where calls should have but did not.

A *scenario* is one seeded call. Two are *paired* if they turn the same levels into their outcomes.
"""
