"""Samples and their labels, the split, and events evaluated on rows. It needs no Pyomo."""
