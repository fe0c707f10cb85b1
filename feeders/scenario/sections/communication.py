"""The scenario's [communication] table: what becomes of the agents' messages."""

from typing import Annotated

from pydantic import Field

from feeders.scenario.schema import NonNegative, Schema


class Silence(Schema):
    """For a while, nothing that this agent sends arrives. Agents and rounds count from 1."""

    agent: Annotated[int, Field(ge=1)]
    from_round: Annotated[int, Field(ge=1)]
    rounds: Annotated[int, Field(ge=1)]


class Communication(Schema):
    message_loss: Annotated[float, Field(ge=0, lt=1)] = 0.0
    delay_rounds: Annotated[int, Field(ge=0, le=100)] = 0
    silences: list[Silence] = []
    latency_ms: NonNegative = 10.0  # only for the estimate of the wall time

    @property
    def is_perfect(self) -> bool:
        return not (self.message_loss or self.delay_rounds or self.silences)
