"""A result as text, JSON, a table, a figure or a page. Nothing here decides anything."""
