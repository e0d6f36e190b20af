"""Policies, and the second stage that is solved for each row."""
