"""Runs a sweep's jobs side by side, and outlives a worker that dies."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool

import loky

from cosim.result import Result
from cosim.sweeps.jobs import Job, Unplanned, solve

Finished = Generator[tuple[Job, Result | Unplanned], None, None]

_MOST_DEATHS = 3
_DIED = Unplanned("Its worker died each time that it ran.")


def on_local_cores(jobs: Sequence[Job], count: int | None) -> Finished:
    """loky starts its workers alike on every platform, and needs no guard in a user's script."""
    waiting = deque((job, 0) for job in jobs)
    while waiting:
        size = min(count or loky.cpu_count(), len(waiting))
        pool = loky.ProcessPoolExecutor(size)
        running: dict[Future[Result | Unplanned], tuple[Job, int]] = {}
        try:
            while waiting or running:
                # A job that saw a death runs alone, so that it takes no other one with it.
                while waiting and len(running) < size and not _must_wait(waiting[0], running):
                    future = pool.submit(solve, waiting[0][0])
                    running[future] = waiting.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcome = future.result()
                    yield running.pop(future)[0], outcome
        except BrokenProcessPool:
            for job, deaths in running.values():
                if deaths + 1 < _MOST_DEATHS:
                    waiting.append((job, deaths + 1))
                else:
                    yield job, _DIED
        finally:
            pool.shutdown(kill_workers=True)


def _must_wait(
    entry: tuple[Job, int], running: dict[Future[Result | Unplanned], tuple[Job, int]]
) -> bool:
    return bool(running) and any(deaths for _, deaths in (entry, *running.values()))


def on_dask(jobs: Sequence[Job], workers: int | None, scheduler: str | None) -> Finished:
    """Dask itself gives the jobs of a dead worker to another."""
    from distributed import KilledWorker, as_completed

    from cosim.runtime.cluster import open_client

    with open_client(workers, scheduler) as client:
        pending = {client.submit(solve, job, pure=False): job for job in jobs}
        for future in as_completed(list(pending), loop=client.loop):
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = _DIED
            except Exception as error:
                outcome = Unplanned(f"The worker could not run the case: {error!r}.")
            yield pending.pop(future), outcome
            future.release()
