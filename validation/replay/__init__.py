"""Sets a plan's steps in OpenDSS, and solves them."""
