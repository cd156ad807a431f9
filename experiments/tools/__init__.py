"""What only maintainers run. It is left out of the wheel."""
