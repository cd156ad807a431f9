"""Learning agents, and what joins them to the environments."""
