"""A genetic algorithm over distributed model predictive control."""
