"""Partitioning, messages, links and the iteration driver."""
