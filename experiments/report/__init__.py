"""The benchmark's report: one HTML page and one table."""
