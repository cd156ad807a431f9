"""Built-in problems, and problems taken from other libraries."""
