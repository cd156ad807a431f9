"""Ask a user's function or agent what it accepts. All guessing about agents is here."""
