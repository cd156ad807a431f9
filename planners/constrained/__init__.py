"""The linear program over all epochs, with caps on density and budgets."""
