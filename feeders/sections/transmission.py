"""The `[transmission]` table of a scenario."""

from feeders.schema import Schema


class TransmissionSection(Schema):
    pass
