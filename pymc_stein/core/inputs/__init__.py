"""What a selection is given: the draws with what is known at them, and the options."""
