"""Describes each picture once, as data. `cosim.plots` and `cosim.report` only paint it."""
