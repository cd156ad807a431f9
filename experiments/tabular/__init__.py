"""Tabular learners, which need no torch."""
