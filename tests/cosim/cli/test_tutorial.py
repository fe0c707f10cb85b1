"""The tutorial's commands print what it says that they do."""

import re
import shutil

from support import ROOT


def test_the_tutorial(cosim_says, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "riverside.dss", tmp_path)
    (tmp_path / "order.csv").write_text(re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1])
    codes = []
    for section in re.split(r"(?m)^    cosim ", page)[1:]:
        code, said = cosim_says(*section.partition("\n")[0].split())
        codes.append(code)
        for block in re.findall(r"```text\n(.*?)```", section, re.DOTALL):
            assert [line for line in block.splitlines() if line not in said] == []
    assert codes == [0, 0, 0, 1, 0]
