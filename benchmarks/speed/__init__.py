"""Time and memory, beside the peers and beside sampling. Needs Linux."""
