"""Reads, rewrites and evaluates Pyomo expressions."""
