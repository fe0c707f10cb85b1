"""The text of a script: its syntax, and the properties that cannot be passed on."""
