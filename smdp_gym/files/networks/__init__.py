"""Read a network of resources: from benchmark text, from two tables, or as it was saved."""
