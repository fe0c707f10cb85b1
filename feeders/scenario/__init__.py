"""The files that users write: scenarios, plans and tables."""
