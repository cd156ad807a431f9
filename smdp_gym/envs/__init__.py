"""The Gymnasium environments: single and vector, with their rendering."""
