"""Step 1: let PyMC's own call say what is to be drawn, and what is read from the trace.

The *request* is its answer. That call also draws the outcomes, if no later step can.
"""
