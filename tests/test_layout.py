"""Imports point one way: a folder uses only those before it."""

import ast
import re
from pathlib import Path

import pytest

import fem_ks

SOURCE = Path(fem_ks.__file__).parent
ORDER = """
core runtime xc crystal nuclei occupations radial
pseudo pseudo/free_atom pseudo/transforms pseudo/formats pseudo/choice pseudo/generator
options mesh mesh/periodic mesh/device kernels fem fem/space fem/enriched fem/ufl
linalg linalg/blocks linalg/dense linalg/inverse linalg/eigen
electrostatics atoms terms terms/pseudo terms/exchange terms/user one_particle
kohn_sham/problem kohn_sham/discrete kohn_sham/operators/engines kohn_sham/operators
kohn_sham/states kohn_sham/minimise kohn_sham/scf kohn_sham/accuracy kohn_sham/stability kohn_sham
response properties io io/plots io/checkpoint
io/structures/base io/structures/periodic io/structures/molecular io/structures
jobs jobs/response jobs/geometry cli cli/commands
"""
FOLDERS = ORDER.split()
# All of the loop and the Hamiltonian, but for the two files that put a problem's parts together.
LOOP = [
    path
    for folder in ("operators", "states", "minimise", "scf")
    for path in (SOURCE / "kohn_sham" / folder).glob("*.py")
    if path.stem not in ("setup", "term_list")
]


def list_imports(text):
    """The parts of fem_ks that some code imports, inside functions too, as paths."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *rest = (prefix + alias.name).split(".")
                if package == "fem_ks" and rest != ["__version__"]:
                    yield Path(*rest)


def find_folder(path):
    return next(str(each) for each in (path, *path.parents) if (SOURCE / each).is_dir())


def test_every_kind_of_import_is_seen():
    text = "import fem_ks.io.results\nfrom fem_ks import cli\n"
    text += "def f(): from fem_ks.fem.ufl.assembly import x"
    assert [*map(find_folder, list_imports(text))] == ["io", "cli", "fem/ufl"]


def test_every_folder_has_a_place_and_few_files():
    folders = [str(path.parent.relative_to(SOURCE)) for path in SOURCE.rglob("*.py")]
    assert set(folders) == {*FOLDERS, "."}
    assert max(map(folders.count, FOLDERS)) <= 15 + 1  # with __init__.py


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_those_before_it(folder):
    allowed = FOLDERS[: FOLDERS.index(folder) + 1]
    for path in (SOURCE / folder).glob("*.py"):
        assert {*map(find_folder, list_imports(path.read_text("utf-8")))} <= {*allowed}, path


def test_the_loop_and_the_hamiltonian_know_only_the_kinds_of_term():
    for path in LOOP:
        terms = {x for x in list_imports(path.read_text("utf-8")) if x.parts[0] == "terms"}
        assert all(x.parent.name == "base" or x.name == "AugmentingTerm" for x in terms), path


def test_they_do_not_ask_whether_there_is_a_lattice():
    question = re.compile(r"\b(if|not|and|or|bool\() ?[\w.]*lattice\b(?![.\w])|lattice\.rank")
    assert question.search("if not model.lattice:")
    assert [path.name for path in LOOP if question.search(path.read_text("utf-8"))] == []
