"""What the other folders share: the look of figures, output files, and optional dependencies."""
