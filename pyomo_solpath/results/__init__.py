"""A Result, and the ways in which people read and keep it."""
