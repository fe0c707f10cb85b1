"""The table `[settings.hierarchical-admm]`, for our method and the published one."""

from typing import Annotated

from pydantic import Field

from feeders.scenario.schema import Positive, Schema


class HierarchicalSettings(Schema):
    rho: Annotated[float, Field(gt=0)] = 200.0
    tuning: bool = True
    max_iterations: Annotated[int, Field(ge=1)] = 1000  # for one agreement
    max_sequences: Annotated[int, Field(ge=1)] = 40  # that the coordinator may try
    # The thresholds of (34), for the published method only.
    epsilon_1: Positive = 0.001
    epsilon_2: Positive = 0.01
