"""Draws in; a weight for each and the findings about them out."""
