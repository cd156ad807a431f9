"""What the problems are built with. No file here is a problem itself."""
