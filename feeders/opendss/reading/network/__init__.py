"""Queries a compiled circuit into a typed network."""
