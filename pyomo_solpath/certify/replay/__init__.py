"""A second opinion on a solution, from the user's own components and Pyomo's own arithmetic."""
