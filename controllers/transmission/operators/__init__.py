"""The transmission and distribution operators: their models, solvers and agents."""
