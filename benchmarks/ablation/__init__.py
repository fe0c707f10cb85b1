"""Each departure of a controller from its paper, turned off in turn."""
