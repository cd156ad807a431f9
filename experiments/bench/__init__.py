"""The agent benchmark: tasks, agents, runs and the results folder."""
