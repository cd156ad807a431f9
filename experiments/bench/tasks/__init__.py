"""What agents are trained on: our suites, and users' own problems."""
