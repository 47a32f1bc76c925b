"""How well thinned draws stand for a posterior, against evenly spaced ones and the peers."""
