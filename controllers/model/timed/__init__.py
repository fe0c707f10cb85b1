"""What couples the steps of a linear programme, and the units that form islands."""
