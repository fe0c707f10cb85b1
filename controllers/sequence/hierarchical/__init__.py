"""Hierarchical ADMM: zone controllers under a coordinator."""
