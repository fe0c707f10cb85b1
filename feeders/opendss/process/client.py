"""Our end of the child process that holds an engine.

Either engine can abort, print, change the working directory and keep global state. A process of
its own keeps all four away from the caller.
"""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from feeders.errors import EngineCrash, EngineError, EngineKilled
from feeders.opendss.process import worker

Commands = tuple[str, ...]


class EngineProcess:
    """A stack of copies of one engine, each of which has run all that the one below it has."""

    def __init__(self, module: str, title: str, forks: bool) -> None:
        self.title, self.forks = title, forks and hasattr(os, "fork")
        self.folder = Path(tempfile.mkdtemp(prefix="cosim-"))  # for what an engine writes unasked
        self._progress = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._progress.write(bytes(worker.PROGRESS_BYTES))
        self.child = subprocess.Popen(
            [sys.executable, "-m", worker.__name__, module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._progress,
            cwd=self.folder,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Ctrl-C is the caller's to handle
        )
        # What each copy has run; None once no list of commands would give its state again.
        self._histories: list[Commands | None] = [()]
        self._is_renewing = False  # the reply to `rewind` is still to be read

    @property
    def is_alive(self) -> bool:
        return self.child.poll() is None

    def call(self, method: str, *arguments: Any) -> Any:
        self._await_renewal()
        kind, answer = self._exchange(method, arguments)
        if kind == worker.ENDED:
            self._histories.pop()
            raise self._crash(answer)
        if kind != worker.ANSWERED:
            self.spoil()
        if kind == worker.REFUSED:
            raise EngineError(*answer)
        if kind == worker.FAILED:
            raise EngineError(f"{self.title} failed: {answer}.")
        return answer

    def run(self, commands: Sequence[str]) -> None:
        self._await_renewal()
        if self.forks and len(self._histories) == 1:
            self._fork()  # the first stays empty, and so outlives any crash
        before = self._histories[-1]
        self.call("run", list(commands))
        self._histories[-1] = None if before is None else (*before, *commands)

    def start_from(self, commands: Commands) -> None:
        """Leave the engine as these commands would, running only those that no copy has run."""
        self._await_renewal()
        if self._histories[-2:-1] == [commands] and self._histories[-1] != commands:
            self.rewind()
        while len(self._histories) > 1 and not _begins(commands, self._histories[-1]):
            self._end_copy()
        if not _begins(commands, self._histories[-1]):
            self._histories[-1] = ()  # with no copy to go back to, the script's own Clear does it
        done = len(self._histories[-1] or ())
        try:
            if done < len(commands):
                self.run(commands[done:])
        except EngineError as error:
            position = None if error.position is None else done + error.position
            raise type(error)(error.message, position) from None
        if self.forks and self._histories[-2:-1] != [commands]:
            self._fork()

    def rewind(self) -> None:
        """Put a new copy in place of the last, without waiting for it."""
        self._await_renewal()
        if len(self._histories) > 1 and self._histories[-2]:
            with self._watched():
                self._send(worker.RENEW, ())
                self._histories[-1], self._is_renewing = self._histories[-2], True

    def spoil(self) -> None:
        if not self.forks or len(self._histories) > 1:
            self._histories[-1] = None

    def forget(self) -> None:
        self._await_renewal()
        while len(self._histories) > 1:
            self._end_copy()
        self.spoil()

    def close(self) -> None:
        if self.is_alive:
            if self.forks and sys.platform != "win32":
                with suppress(OSError):
                    os.killpg(self.child.pid, signal.SIGKILL)
            self.child.kill()
        for stream in (self.child.stdin, self.child.stdout, self._progress):
            with suppress(OSError):
                assert stream
                stream.close()
        self.child.wait()
        self._histories, self._is_renewing = [()], False
        shutil.rmtree(self.folder, ignore_errors=True)

    def _fork(self) -> None:
        self.call(worker.FORK)
        self._histories.append(self._histories[-1])

    def _end_copy(self) -> None:
        self._exchange(worker.END, ())
        self._histories.pop()

    def _await_renewal(self) -> None:
        if self._is_renewing:
            with self._watched():
                kind, _ = self._receive()
                self._is_renewing = False
            if kind == worker.ENDED:  # the old copy had crashed unseen, so none took its place
                self._histories.pop()

    def _exchange(self, method: str, arguments: tuple[Any, ...]) -> tuple[int, Any]:
        with self._watched():
            self._send(method, arguments)
            return self._receive()

    def _send(self, method: str, arguments: tuple[Any, ...]) -> None:
        assert self.child.stdin
        self.child.stdin.write(pickle.dumps((len(self._histories) - 1, method, arguments)))
        self.child.stdin.flush()

    def _receive(self) -> tuple[int, Any]:
        assert self.child.stdout
        reply: tuple[int, Any] = pickle.load(self.child.stdout)
        return reply

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self.child.wait(1)
            crash = self._crash(self.child.returncode)
            self.close()
            raise crash from None
        except BaseException:
            self.close()  # interrupted between a request and its reply
            raise

    def _crash(self, code: int | None) -> EngineCrash:
        self._progress.seek(0)
        count = int.from_bytes(self._progress.read(worker.PROGRESS_BYTES), sys.byteorder)
        self._progress.seek(0)
        self._progress.write(bytes(worker.PROGRESS_BYTES))
        if code in (-9, -15):
            return EngineKilled(f"{self.title} crashed, because its process was killed")
        how = signal.strsignal(-code) if code and code < 0 else f"exit code {code}"
        return EngineCrash(
            f"{self.title} crashed ({str(how).lower()})", count - 1 if count else None
        )


def _begins(commands: Commands, history: Commands | None) -> bool:
    return history is not None and commands[: len(history)] == history
