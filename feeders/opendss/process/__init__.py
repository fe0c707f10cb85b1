"""The child process that holds an engine, from both of its ends."""
