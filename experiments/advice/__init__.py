"""The answer in the user's words: rules, explanations and notices."""
