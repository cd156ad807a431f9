"""A rule and a bound for networks of resources, whose states are too many to list."""
