"""What runs leave on disk: results folders, and the reference results."""
