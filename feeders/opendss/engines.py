"""Opens an engine by its name."""

import importlib.util
from collections.abc import Iterator
from contextlib import closing, contextmanager

from feeders.errors import InputError
from feeders.opendss.dss_extensions import DssExtensions
from feeders.opendss.engine import Engine
from feeders.opendss.process.client import EngineProcess

DEFAULT_ENGINE = "dss-extensions"
ENGINES = (DEFAULT_ENGINE, "epri")


class Epri(Engine):
    """It solves in a thread, which a forked copy would lack, so it compiles each step anew."""

    def __init__(self) -> None:
        if importlib.util.find_spec("py_dss_interface") is None:
            raise InputError("the epri engine needs py-dss-interface, which is not installed")
        super().__init__()

    def _open(self) -> EngineProcess:
        return EngineProcess("feeders.opendss.process.epri", "EPRI's OpenDSS engine", forks=False)


@contextmanager
def open_engine(name: str = DEFAULT_ENGINE) -> Iterator[Engine]:
    if name not in ENGINES:
        raise InputError(f"there is no engine {name}; choose {' or '.join(ENGINES)}")
    with closing(DssExtensions() if name == DEFAULT_ENGINE else Epri()) as engine:
        yield engine
