"""Train agents on tasks, and score them at each checkpoint."""
