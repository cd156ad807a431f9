"""The environment of a network of resources."""
