"""Choose each row's level, so that the rows' outcomes are spread evenly. It needs only arrays.

Arrays are shaped (scalar, row), and those of candidates (candidate, scalar, row).
"""
