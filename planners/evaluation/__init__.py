"""What a policy is worth: exactly, by Monte Carlo, and against the optimum."""
