"""What the wrappers around an environment do, and how to play through them."""
