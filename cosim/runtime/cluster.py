"""Agents on Dask workers. Each stays on its worker, with its solver's state, for the whole run."""

import logging
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from operator import methodcaller
from time import perf_counter
from typing import Any

import cloudpickle
import dask
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

from controllers.agents.team import LocalTeam
from feeders.errors import CosimError, InputError

_CONNECT_SECONDS = 10
_WORKERS_SECONDS = 60
_LOOK_UP_SECONDS = 2  # how often a slow call checks that its worker is still there


class WorkerLostError(CosimError):
    def __init__(self) -> None:
        super().__init__("A Dask worker was lost, and its agents with it; run it again.")


@contextmanager
def open_client(workers: int | None, scheduler: str | None) -> Iterator[Client]:
    """A client of the user's scheduler, or of a new cluster that only this machine can reach."""
    with ExitStack() as stack:
        stack.enter_context(
            dask.config.set({"distributed.comm.timeouts.connect": _CONNECT_SECONDS})
        )
        address: Any = scheduler
        if scheduler is None:
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                worker_dashboard_address=None,
                # The scheduler serves HTTP even with no dashboard, by default on a fixed port.
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(local)
        try:
            client = Client(address, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError):
            raise InputError("no Dask scheduler answers there", str(scheduler)) from None
        stack.enter_context(client)
        try:
            client.wait_for_workers(1, timeout=_WORKERS_SECONDS)
        except TimeoutError:
            raise InputError("this Dask scheduler has no worker", str(scheduler)) from None
        yield client


class _Host:
    """The agents on one worker."""

    def __init__(self) -> None:
        self._team = LocalTeam()
        threadpool_limits(limits=1)

    def serve(self, spawned: int, request: bytes) -> bytes | None:
        """The answer or the error, and the slowest agent's time.

        Pickled by us, because Dask would turn lists into tuples and make arrays read-only.
        """
        if spawned != len(self._team.agents):
            return None  # Dask made this host anew, after it lost the first one
        self._team.critical_seconds = 0.0
        try:
            answer = pickle.loads(request)(self._team)
        except CosimError as error:
            answer = error
        return pickle.dumps((answer, self._team.critical_seconds))


class DaskTeam:
    """Agent i lives on worker i modulo the number of workers."""

    def __init__(self, client: Client) -> None:
        self._client, self._workers = client, sorted(client.nthreads())
        self._futures = [
            client.submit(_Host, actor=True, workers=[each], pure=False) for each in self._workers
        ]
        self._hosts = [self._wait(future, index) for index, future in enumerate(self._futures)]
        self._size = 0
        self.critical_seconds = 0.0

    def spawn(self, make: Callable[..., object], arguments: Sequence[tuple[Any, ...]]) -> None:
        count = len(self._hosts)
        shares = [arguments[(host - self._size) % count :: count] for host in range(count)]
        # Only cloudpickle can send a class that was written in a notebook or a script.
        self._ask((methodcaller("spawn", make, each) for each in shares), cloudpickle.dumps)
        self._size += len(arguments)

    def call(self, calls: Mapping[int, methodcaller]) -> list[Any]:
        count = len(self._hosts)
        shares: list[dict[int, methodcaller]] = [{} for _ in range(count)]
        for number, call in calls.items():
            shares[number % count][number // count] = call
        answers = [iter(each) for each in self._ask(methodcaller("call", e) for e in shares)]
        return [next(answers[number % count]) for number in calls]

    def _ask(
        self, requests: Iterable[methodcaller], dumps: Callable[[Any], bytes] = pickle.dumps
    ) -> list[Any]:
        count = len(self._hosts)
        try:
            pending = [
                host.serve(len(range(index, self._size, count)), dumps(each))
                for index, (host, each) in enumerate(zip(self._hosts, requests, strict=True))
            ]
        except (OSError, RuntimeError, ValueError):
            raise WorkerLostError from None
        replies = [self._wait(future, index) for index, future in enumerate(pending)]
        if None in replies:
            raise WorkerLostError
        replies = [pickle.loads(each) for each in replies]
        for answer, _ in replies:
            if isinstance(answer, CosimError):
                raise answer
        self.critical_seconds += max(seconds for _, seconds in replies)
        return [answer for answer, _ in replies]

    def _wait(self, future: Any, host: int) -> Any:
        while True:
            started = perf_counter()
            try:
                return future.result(timeout=_LOOK_UP_SECONDS)
            except TimeoutError:
                if perf_counter() - started < _LOOK_UP_SECONDS / 2 or not self._is_there(host):
                    raise WorkerLostError from None
            except OSError:
                raise WorkerLostError from None
            except Exception:
                if not self._is_there(host):
                    raise WorkerLostError from None
                raise

    def _is_there(self, host: int) -> bool:
        try:
            return self._workers[host] in self._client.nthreads()
        except OSError:
            return False
