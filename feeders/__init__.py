"""Internal: networks, scenarios, plans, measured states and the OpenDSS engines."""
