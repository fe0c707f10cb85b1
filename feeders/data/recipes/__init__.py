"""Scripts that write the built-in bus and branch tables: `python -m feeders.data.recipes`."""
