"""Switching sequences: the problem, and the controllers of Shen and of López."""
