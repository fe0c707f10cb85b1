"""The `[sequence]` table of a scenario. The defaults are those of Shen and others, Section 5."""

from typing import Annotated

from pydantic import Field

from feeders.scenario.schema import NonNegative, Schema


class Costs(Schema):
    """In monetary units. All but `operation` are paid at every step."""

    source_per_mw: NonNegative = 0.2
    generator_per_mw: NonNegative = 0.1
    generators_per_mw: dict[str, NonNegative] = {}  # by name, where one differs
    losses_per_mw: NonNegative = 0.1
    unserved_per_mw: NonNegative = 5.0  # times the load's priority
    dead_zone: NonNegative = 0.0  # beside its unserved load
    operation: NonNegative = 0.1


class SequenceSection(Schema):
    shedding: bool = True  # if not, a live zone serves all its loads but the dispatchable ones
    loss_segments: Annotated[int, Field(ge=0, le=1000)] = 30  # 0 for a lossless model
    unavailable: list[str] = []  # generators that give nothing
    operations: list[str] | None = None  # a given switching order, to be dispatched and priced
    costs: Costs = Costs()
