"""The tables of a scenario file that belong to one kind of problem."""
