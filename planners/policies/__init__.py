"""What a plan does in each epoch, and the ways to read that."""
