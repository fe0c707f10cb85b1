"""Opens an engine by its name."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from feeders.errors import InputError
from feeders.opendss.engine import Engine

DEFAULT_ENGINE = "dss-extensions"
ENGINES = (DEFAULT_ENGINE, "epri")


@contextmanager
def open_engine(name: str = DEFAULT_ENGINE) -> Iterator[Engine]:
    if name not in ENGINES:
        raise InputError(f"there is no engine {name}; choose {' or '.join(ENGINES)}")
    engine: Engine
    if name == DEFAULT_ENGINE:
        from feeders.opendss.dss_extensions import DssExtensions

        engine = DssExtensions()
    else:
        from feeders.opendss.epri import EpriProcess

        engine = EpriProcess()
    with closing(engine):
        yield engine
