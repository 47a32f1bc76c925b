"""Weighted draws in; the rows to keep out."""
