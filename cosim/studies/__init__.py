"""How each kind of problem is run, replayed and recorded."""
