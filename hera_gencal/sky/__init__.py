"""What is known of the sky, and what it predicts for a beam model's cells. Start at `prior`."""
