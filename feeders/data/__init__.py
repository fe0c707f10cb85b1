"""The built-in feeders and scenarios, as data."""
