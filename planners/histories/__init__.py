"""Rules that are fitted on past data, and judged on data that they have not seen."""
