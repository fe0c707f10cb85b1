"""Analytical target cascading, plain and with three loops."""
