"""One epoch of the recursion, for each way to choose and to store rewards."""
