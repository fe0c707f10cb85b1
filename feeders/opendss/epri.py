"""EPRI's OpenDSS, through py-dss-interface, in a child process.

That engine holds global state, changes the working directory, prints to the console and can
crash. A process of its own keeps all four away from the caller.
"""

import importlib.util
import os
import pickle
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from feeders.arrays import Complexes
from feeders.errors import EngineError, InputError
from feeders.opendss.engine import scratch_folder

# py-dss-interface passes ASCII only, so other letters travel under an alias.
_ALIAS = re.compile(r"_u([0-9a-f]{5})_")
_NON_ASCII_FILE = re.compile(r'(file\s*=\s*)"([^"]*[^\0-\x7f][^"]*)"', re.IGNORECASE)


class EpriProcess:
    """Forwards each call of the engine protocol to the child."""

    def __init__(self) -> None:
        if importlib.util.find_spec("py_dss_interface") is None:
            raise InputError("the epri engine needs py-dss-interface, which is not installed")
        self._scratch = scratch_folder()
        self.process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=self._scratch.name,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )

    def __getattr__(self, method: str) -> Any:
        return lambda *arguments: self._call(method, arguments)

    def close(self) -> None:
        self.process.kill()
        with suppress(OSError):
            self.process.communicate()
        self._scratch.cleanup()

    def _call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        assert self.process.stdin and self.process.stdout
        try:
            pickle.dump((method, arguments), self.process.stdin)
            self.process.stdin.flush()
            answer = pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise EngineError(
                f"EPRI's OpenDSS engine crashed (exit code {self.process.wait()}); "
                "try the dss-extensions engine."
            ) from None
        if isinstance(answer, EngineError):
            raise answer
        return answer


class _Epri:
    """The engine protocol, inside the child."""

    def __init__(self) -> None:
        import py_dss_interface

        scratch = Path.cwd()
        self._dss = py_dss_interface.DSS()
        self._dss.dssinterface.allow_forms = 0
        self._dss.dssinterface.datapath = str(scratch)
        os.chdir(scratch)

    def version(self) -> str:
        return f"EPRI OpenDSS {self._dss.dssinterface.version.split(';')[0]}"

    def run(self, commands: Sequence[str]) -> list[str]:
        answers: list[str] = []
        for command in commands:
            answer = self._dss.text(_aliased(_NON_ASCII_FILE.sub(_copied, command)))
            if self._dss.errorinterface.error_code:
                raise EngineError(self._dss.errorinterface.error_desc or answer, len(answers))
            answers.append(answer)
        return answers

    def converged(self) -> bool:
        return bool(self._dss.solution.converged)

    def open_phases(self, names: Sequence[str]) -> list[list[bool]]:
        opened = []
        for each in self._each(names):
            ends = [end + 1 for end in range(each.num_terminals) if each.is_terminal_open(end + 1)]
            phases = range(1, each.num_phases + 1)
            opened.append([any(each.is_open([end, p])[0] for end in ends) for p in phases])
        return opened

    def nodes(self) -> list[str]:
        return [_ALIAS.sub(lambda m: chr(int(m[1], 16)), n) for n in self._dss.circuit.nodes_names]

    def voltages(self) -> Complexes:
        return _complex(self._dss.circuit.buses_volts)

    def currents(self, names: Sequence[str]) -> Complexes:
        return np.concatenate([_complex(each.currents) for each in self._each(names)])

    def _each(self, names: Sequence[str]) -> Iterator[Any]:
        for name in names:
            self._dss.circuit.set_active_element(_aliased(name))
            yield self._dss.cktelement


def _aliased(text: str) -> str:
    return re.sub(r"[^\0-\x7f]", lambda m: f"_u{ord(m[0].lower()[0]):05x}_", text)


def _copied(mention: re.Match[str]) -> str:
    """The same data file, in the working folder and under a plain name."""
    copy = shutil.copyfile(mention[2], f"data{abs(hash(mention[2]))}")
    return f'{mention[1]}"{copy}"'


def _complex(pairs: Sequence[float]) -> Complexes:
    return np.array(pairs, dtype=float).view(complex)


def _serve() -> None:
    # The pipes move aside, because the engine itself writes to standard output.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    engine = _Epri()
    while True:
        method, arguments = pickle.load(requests)
        try:
            answer = getattr(engine, method)(*arguments)
        except EngineError as error:
            answer = error
        except Exception as error:
            answer = EngineError(f"EPRI's OpenDSS engine failed: {error!r}.")
        pickle.dump(answer, replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
