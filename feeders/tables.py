"""Turns a folder of bus and branch tables into an OpenDSS circuit."""

from pathlib import Path

from feeders.errors import InputError
from feeders.script import Script


def read_tables(folder: Path) -> Script:
    raise InputError("this is a folder; name the feeder's master file", where=str(folder))
