"""How the coordinator brings the zones of an island to agree on a dispatch."""
