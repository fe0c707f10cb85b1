"""Coordinated restoration of transmission and distribution (Zhao and others)."""
