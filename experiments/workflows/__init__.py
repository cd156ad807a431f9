"""What each command does, as a function from its request to a result. Reports show that."""
