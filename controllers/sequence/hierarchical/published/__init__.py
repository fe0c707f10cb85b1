"""Hierarchical ADMM as Shen and others print it."""
