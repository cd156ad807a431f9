"""Reading saved models and users' tables."""
