"""Internal: the linear grid model, the problems built on it, and their controllers."""
