"""A result's data, with its tables and sentences."""
