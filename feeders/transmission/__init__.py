"""A transmission grid with its distribution systems, as data and as one circuit."""
