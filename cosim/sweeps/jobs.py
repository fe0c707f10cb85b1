"""One case of a sweep, packed so that a worker needs none of our files."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cosim.api import run
from cosim.result import Result
from feeders.case import NothingToRestoreError, feeder_script
from feeders.errors import CosimError, EngineKilled
from feeders.opendss.engine import scratch_folder
from feeders.opendss.reading.loading import reusing_circuits
from feeders.scenario.scenario import Scenario


@dataclass(frozen=True)
class Unplanned:
    """A case that gave no result."""

    message: str
    is_error: bool = True  # False where the fault leaves nothing to restore


@dataclass(frozen=True, eq=False)
class Package:
    scenario: Scenario
    commands: str
    data_files: dict[str, bytes]  # by the path that the commands give
    notes: list[str]
    seed: int
    engine: str
    time_limit_s: float | None

    @property
    def fingerprint(self) -> str:
        """Of all that decides a case's result, except where its files lie and its time limit."""
        scenario = self.scenario.model_dump_json(exclude={"feeder"}, exclude_defaults=True)
        text = "\n".join([scenario, self.commands, str(self.seed), self.engine])
        for path in self.data_files:
            text = text.replace(path, "")
        return hashlib.sha256(b"".join([text.encode(), *self.data_files.values()])).hexdigest()


@dataclass(frozen=True, eq=False)
class Job:
    package: Package
    fault: str


def pack(scenario: Scenario, seed: int, engine: str, time_limit_s: float | None) -> Package:
    script = feeder_script(scenario.feeder, scenario.folder)
    places = [f'SetBusXY "{bus}" {x!r} {y!r}' for bus, (x, y) in script.coordinates.items()]
    commands = "\n".join([*script.commands, *places])
    files = {path.as_posix(): path.read_bytes() for path in script.data_files}
    # A path of this platform would not even unpickle on another.
    portable = scenario.model_copy(update={"folder": ""})
    return Package(portable, commands, files, script.notes, seed, engine, time_limit_s)


def solve(job: Job) -> Result | Unplanned:
    """Runs on a worker. Whatever goes wrong with one case is that case's outcome."""
    try:
        with reusing_circuits():
            with suppress(EngineKilled):  # like a killed worker, which loses no case
                return _solve(job)
            return _solve(job)
    except CosimError as error:
        return Unplanned(str(error), is_error=not isinstance(error, NothingToRestoreError))
    except Exception as error:
        return Unplanned(f"The case failed unexpectedly: {error!r}.")


def _solve(job: Job) -> Result:
    package = job.package
    with scratch_folder() as name:
        folder, commands, moved = Path(name).resolve(), package.commands, {}
        for number, (path, content) in enumerate(package.data_files.items()):
            copy = folder / f"data-{number}{Path(path).suffix}"
            copy.write_bytes(content)
            commands = commands.replace(f'"{path}"', f'"{copy.as_posix()}"')
            moved[copy.as_posix()] = path
        (folder / "feeder.dss").write_text(commands, encoding="utf-8")
        result = run(
            package.scenario.model_copy(update={"feeder": "feeder.dss", "folder": folder}),
            faults=[job.fault],
            seed=package.seed,
            engine=package.engine,
            time_limit_s=package.time_limit_s,
        )
    scripts = result.scripts
    for copied, path in moved.items():
        scripts = [script.replace(copied, path) for script in scripts]
    return result.model_copy(update={"scripts": scripts, "notes": package.notes + result.notes})
