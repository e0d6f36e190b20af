"""``from_builder``: finds the numbers of a model that its data moves, and makes them uncertain."""
