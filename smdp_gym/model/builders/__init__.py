"""Turn what users give into checked stages: rows of outcomes, arrays, or a function."""
