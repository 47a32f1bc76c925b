"""Read InferenceData or a DataTree, and write the thinned result."""
