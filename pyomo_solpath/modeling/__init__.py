"""Reads a model as events and an ordinary part."""
