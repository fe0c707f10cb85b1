"""The rules that a replayed step must keep."""
