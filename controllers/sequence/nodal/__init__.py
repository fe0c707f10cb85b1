"""Nodal ADMM: node and branch agents with no coordinator."""
