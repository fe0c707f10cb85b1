"""Writes down the operator's view of a plan: its sheet, its customers and its protection."""
