"""A user's own distributed algorithm: the agent that they write, and what runs it."""
