"""Rows in; figures that judge them out."""
