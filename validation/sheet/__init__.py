"""The switching sheet: what an operator must do for a plan, and in which order."""
