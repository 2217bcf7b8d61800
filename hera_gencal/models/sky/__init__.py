"""What is known of the sky, and what it predicts for the cells of a beam model. Start at `prior`."""
