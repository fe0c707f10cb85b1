import sys

import pytest

from cosim.cli import commands as cli


@pytest.fixture
def cosim_says(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["cosim", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        out, err = capsys.readouterr()
        return ending.value.code or 0, out + err

    return call
