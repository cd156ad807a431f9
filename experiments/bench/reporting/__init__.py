"""Results as standings, figures, a page, or files for a paper."""
