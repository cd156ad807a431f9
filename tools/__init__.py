"""What only maintainers run. None of it is installed."""
