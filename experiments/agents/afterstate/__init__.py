"""The baseline that uses the accept-or-reject structure."""
