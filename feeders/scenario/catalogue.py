"""Finds built-in feeders and scenarios by name, and users' own by path."""

import tomllib
from functools import cache
from pathlib import Path

from feeders.errors import InputError, suggestion
from feeders.files import find_file

_DATA = Path(__file__).parents[1] / "data"


@cache
def _systems() -> dict[str, dict[str, str]]:
    listings = sorted((_DATA / "systems").glob("*.toml"))
    return {
        name: entry
        for path in listings
        for name, entry in tomllib.loads(path.read_text(encoding="utf-8")).items()
    }


def feeders() -> dict[str, str]:
    """Each built-in feeder's description."""
    return {name: entry["description"] for name, entry in _systems().items()}


def scenarios() -> list[str]:
    return sorted(path.stem for path in (_DATA / "scenarios").glob("*.toml"))


def is_feeder(source: str | Path) -> bool:
    """Whether a name stands for a feeder, rather than for a scenario."""
    return (
        source in feeders()
        or Path(source).suffix.lower() == ".dss"
        or (source not in scenarios() and Path(source).is_dir())
    )


def feeder_file(source: str | Path, relative_to: Path = Path()) -> Path:
    if source in feeders():
        return _DATA / _systems()[str(source)]["path"]
    return _own_file(str(source), relative_to, "feeder", list(feeders()))


def scenario_file(source: str | Path) -> Path:
    if source in scenarios():
        return _DATA / "scenarios" / f"{source}.toml"
    return _own_file(str(source), Path(), "scenario", scenarios())


def _own_file(name: str, folder: Path, noun: str, built_in: list[str]) -> Path:
    found = find_file(name, folder)
    if found is None:
        raise InputError(
            f"there is no such file or built-in {noun}{suggestion(name, built_in)}", name
        )
    return found
