"""From a name that a user gives to their problem, agent or other code."""
