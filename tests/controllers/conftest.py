import re
import subprocess
import sys

import pytest
from support import ROOT


@pytest.fixture
def refused_by_mypy(tmp_path):
    """The lines of a source in which mypy, with the project's settings, finds an error."""

    def refused(source):
        (path := tmp_path / "sample.py").write_text(source, encoding="utf-8")
        command = [sys.executable, "-m", "mypy", str(path)]
        said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
        numbers = {int(each) for each in re.findall(r"sample\.py:(\d+): error:", said)}
        return [source.splitlines()[number - 1] for number in sorted(numbers)]

    return refused
