"""The closed loop of a storm: a controller gives orders, and the crews and OpenDSS answer."""
