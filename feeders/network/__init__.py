"""The network as plain data: its elements, topology, zones and AC state."""
