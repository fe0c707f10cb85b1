"""The child process that holds an engine: `python -m feeders.opendss.process.worker MODULE`.

It imports little, so that it starts fast. Where the engine allows it, the process can fork: the
copy answers until it is told to end, or crashes, and then the original takes over again, with the
circuit exactly as it was.
"""

import gc
import mmap
import os
import pickle
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, BinaryIO

FORK, END, RENEW, SEVERAL = "fork", "end", "renew", "several"
ANSWERED, REFUSED, ENDED, FAILED = range(4)
PROGRESS_BYTES = 4
_RENEWAL = 75  # the exit code of a copy that asks for a new one in its place


def _run(engine: Any, commands: Sequence[str], progress: memoryview) -> tuple[int, Any]:
    """The client reads `progress` after a crash, to learn which command it was."""
    for position, command in enumerate(commands):
        progress[0] = position + 1
        if (refusal := engine.command(command)) is not None:
            progress[0] = 0
            return REFUSED, (refusal, position)
    progress[0] = 0
    return ANSWERED, None


def _fork() -> int | None:
    """None in the copy. In the original, the exit code of the copy once it has ended."""
    if sys.platform != "win32":
        while copy := os.fork():
            code = os.waitstatus_to_exitcode(os.waitpid(copy, 0)[1])
            if code in (-signal.SIGKILL, -signal.SIGTERM):
                os.killpg(0, signal.SIGKILL)  # killed from outside: its own copies may live on
            if code != _RENEWAL:
                return code
    return None


def _serve(engine: Any, requests: BinaryIO, replies: BinaryIO, progress: memoryview) -> None:
    depth = 0
    while True:
        meant, method, arguments = pickle.load(requests)
        if meant != depth:
            continue  # it was for a copy that has died, which the client is told already
        reply: tuple[int, Any] = ANSWERED, None
        if method in (END, RENEW):
            os._exit(_RENEWAL if method == RENEW else 0)
        elif method == FORK:
            engine.before_fork()
            if (code := _fork()) is None:
                depth += 1
            else:
                reply = ENDED, code
        else:
            try:
                if method == "run":
                    reply = _run(engine, arguments[0], progress)
                elif method == SEVERAL:
                    reply = ANSWERED, [getattr(engine, name)(*rest) for name, *rest in arguments]
                else:
                    reply = ANSWERED, getattr(engine, method)(*arguments)
            except Exception as error:
                reply = FAILED, repr(error)
        replies.write(pickle.dumps(reply))
        replies.flush()


def _main() -> None:
    gc.disable()  # a collection would touch, and so copy, every page of a forked process
    # The streams move aside, because an engine prints. In place of the third comes a small file.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    progress = memoryview(mmap.mmap(os.dup(2), PROGRESS_BYTES)).cast("i")
    for stream in (0, 1, 2):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    try:
        _serve(import_module(sys.argv[1]).Library(), requests, replies, progress)
    except (EOFError, BrokenPipeError):
        os._exit(0)
    except Exception as error:
        replies.write(pickle.dumps((FAILED, repr(error))))
        replies.flush()
        os._exit(1)


if __name__ == "__main__":
    _main()
