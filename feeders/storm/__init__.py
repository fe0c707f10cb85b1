"""A storm laid onto its feeder: the network, the roads, and what is known at each step."""
