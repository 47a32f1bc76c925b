"""How draws are compared with each other. The search and the measure share this."""
