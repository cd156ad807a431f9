"""The exact planners."""
