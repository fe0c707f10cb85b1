"""The rules of the project: its layout and imports, a fixed public API, and notebooks that run."""

import ast
import re
from collections import Counter

import nbclient
import nbformat
import networkx as nx
import pytest
from support import ROOT

import cosim

MAY_IMPORT = {
    "feeders": {"feeders"},
    "controllers": {"controllers", "feeders"},
    "validation": {"validation", "feeders"},
}
ENGINE_MODULES = (
    "opendssdirect",
    "feeders.opendss.engine",
    "feeders.opendss.dss_extensions",
    "feeders.opendss.process",
)
PROBLEMS = ("pickup", "sequence", "storm", "transmission")
MOST_LOOSE_FILES = 10
SOURCES = sorted(path for each in ("cosim", *MAY_IMPORT) for path in (ROOT / each).rglob("*.py"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MOST_NOTEBOOK_BYTES = 250_000
MACHINE_PATH = re.compile(r"/(tmp|work|root|home|Users|usr|opt|var)/|site-packages|\b[A-Z]:\\")


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    for path in (ROOT / package).rglob("*.py"):
        names = list(imported(path.read_text(encoding="utf-8")))
        ours = {name.partition(".")[0] for name in names} & {"cosim", *MAY_IMPORT}
        assert ours <= MAY_IMPORT[package], path
        assert package != "controllers" or not any(n.startswith(ENGINE_MODULES) for n in names)


def import_graph(sources):
    """Between modules, with the imports inside functions and those for type checking."""
    graph = nx.DiGraph()
    for module, source in sources.items():
        for name in imported(source):
            parent = name.rpartition(".")[0]
            homes = (name, f"{name}.__init__", parent, f"{parent}.__init__")
            if home := next((each for each in homes if each in sources), None):
                graph.add_edge(module, home)
    return graph


def circles(graph):
    """Among the files and folders that lie side by side. A circle of modules always makes one."""
    siblings = nx.DiGraph()
    for edge in graph.edges:
        one, other = (each.split(".") for each in edge)
        depth = next((n for n, (a, b) in enumerate(zip(one, other, strict=False), 1) if a != b), 0)
        siblings.add_edge(".".join(one[:depth]), ".".join(other[:depth]))
    return [sorted(each) for each in nx.strongly_connected_components(siblings) if len(each) > 1]


@pytest.fixture(scope="module")
def imports():
    names = (".".join(path.relative_to(ROOT).with_suffix("").parts) for path in SOURCES)
    texts = (path.read_text(encoding="utf-8") for path in SOURCES)
    return import_graph(dict(zip(names, texts, strict=True)))


def test_no_modules_or_folders_import_each_other_in_a_circle(imports):
    assert imports.has_edge("cosim.cli.commands", "cosim.api")  # which stands inside a function
    assert circles(imports) == []


def test_a_circle_between_folders_is_found():
    sources = {"p.a.one": "from p.b import two", "p.a.four": "", "p.b.two": ""}
    assert circles(import_graph(sources)) == []
    sources["p.b.three"] = "def late():\n    from p.a.four import name"
    assert circles(import_graph(sources)) == [["p.a", "p.b"]]


def test_no_problem_leans_on_another(imports):
    folders = tuple(f"controllers.{each}." for each in PROBLEMS)
    for user, used in imports.edges:
        if user.startswith("controllers.") and used.startswith(folders):
            assert user.split(".")[1] == used.split(".")[1], f"{user} imports {used}"


def test_no_folder_has_many_loose_files():
    counts = Counter(path.parent for path in SOURCES if path.name != "__init__.py")
    assert {folder: n for folder, n in counts.items() if n > MOST_LOOSE_FILES} == {}


def test_the_files_that_the_architecture_names_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`((?:cosim|controllers|feeders|validation|tests)/[a-z_/.]*)`", page)
    assert paths and [each for each in paths if not (ROOT / each).exists()] == []


def test_each_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in cosim.__all__:
        assert getattr(cosim, name) and f"cosim.{name}" in manual


def test_no_page_holds_an_unfinished_merge():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        assert not re.search(r"^[<>]{7} ", page.read_text(encoding="utf-8"), re.MULTILINE), page


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_clean_and_uses_the_public_api(path):
    """`python -m benchmarks.notebooks NAME` stores the outputs that this asks for."""
    assert path.stat().st_size <= MOST_NOTEBOOK_BYTES
    cells = [each for each in nbformat.read(path, as_version=4).cells if each.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any(cell.outputs for cell in cells)
    for cell in cells:
        assert not {name.partition(".")[0] for name in imported(cell.source)} & set(MAY_IMPORT)
        assert set(re.findall(r"\bcosim\.(\w+)", cell.source)) <= set(cosim.__all__)
        assert "execution" not in cell.metadata  # the times of the run
        for output in cell.outputs:
            assert output.output_type != "error" and output.get("name") != "stderr"
            data = output.get("data") or {"text/plain": output.text}
            assert set(data) <= {"text/plain", "text/html", "image/png"}
            text = data.get("text/plain", "") + data.get("text/html", "")
            assert not MACHINE_PATH.search(text) and "<script" not in text


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600, kernel_name="python3")
    assert any(cell.get("outputs") for cell in notebook.cells)
