"""The Pyomo components: what the user declares, and what a family writes."""
