"""From named columns to a model, a log of transitions, a history or an edge list."""
