"""The baseline agents, tabular and deep, and what joins them to the environments."""
