"""Branch exchange: area agents search the switching on their own AC models."""
