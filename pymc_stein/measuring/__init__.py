"""Rows in; figures that judge them out.

A subset's *equivalent draws* are the number of evenly spaced ones that would be as accurate.
"""
