"""Branch exchange through time: with shapes, storage, islands and cold load."""
