"""The solvers behind the controllers."""
