"""How the coordinator chooses a sequence: a beam search on the zones' estimates."""
