"""Replays a transmission grid and its distribution systems as one circuit."""
