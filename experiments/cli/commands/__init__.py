"""The commands, a few to a module. Each imports what it needs when it runs."""
