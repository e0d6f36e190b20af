"""The final check, which every solution of every back end must pass."""
