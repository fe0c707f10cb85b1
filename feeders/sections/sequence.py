"""The `[sequence]` table of a scenario."""

from feeders.schema import Schema


class SequenceSection(Schema):
    pass
