"""How a family is applied to a model."""
