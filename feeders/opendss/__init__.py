"""Scripts, the two engines, reading a circuit and measuring its state."""
