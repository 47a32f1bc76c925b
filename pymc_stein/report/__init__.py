"""What a result says of itself: its record, its log line and the statistics that are compared."""
