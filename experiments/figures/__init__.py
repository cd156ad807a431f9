"""Pictures. Each function draws one file."""
