"""The model with losses: each area's own AC circuit, solved with its neighbours by messages."""
