"""Rows for one occasion, from a history and what was known before each of its rows."""
