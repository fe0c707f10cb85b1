"""Decides where the agents of a run live: in this process, or on Dask workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from controllers.agents.team import LocalTeam, Team
from feeders.errors import InputError


def wants_dask(workers: int | None, scheduler: str | None) -> bool:
    if workers is None and scheduler is None:
        return False
    if workers is not None and scheduler is not None:
        raise InputError("give a number of workers or a scheduler, not both")
    if workers is not None and workers < 1:
        raise InputError("it must be at least 1", field="workers")
    if find_spec("distributed") is None:
        raise InputError('workers need Dask: pip install "restoration-cosim[cluster]"')
    return True


@contextmanager
def open_teams(workers: int | None, scheduler: str | None) -> Iterator[Callable[[], Team]]:
    if not wants_dask(workers, scheduler):
        yield LocalTeam
        return
    from cosim.runtime.cluster import DaskTeam, open_client

    with open_client(workers, scheduler) as client:
        yield lambda: DaskTeam(client)
