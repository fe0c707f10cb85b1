"""The `[storm]` table of a scenario."""

from feeders.schema import Schema


class StormSection(Schema):
    pass
