"""The closed loop of a storm: a controller gives orders, and the crews and OpenDSS answer."""

from cosim.storm.study import StormStudy

__all__ = ["StormStudy"]
