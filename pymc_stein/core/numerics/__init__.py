"""Small tools on arrays, and how they run on the machine. They know nothing of posteriors."""
