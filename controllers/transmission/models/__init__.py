"""What the transmission operator and each distribution operator know of their own system."""
