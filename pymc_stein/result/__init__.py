"""Write the result with its record, find its draws in the trace again, and compare the two."""
