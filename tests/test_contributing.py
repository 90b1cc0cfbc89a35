"""The worked example of docs/contributing.md, applied to a copy of the package."""

import json
import re
import shutil
import textwrap
from pathlib import Path

import numpy as np
import pytest

import fem_ks
from fem_ks.kohn_sham.problem.refusals import tabulate_refusals
from fem_ks.options.declaration import spell
from fem_ks.options.settings import OPTIONS

DOCS = Path(__file__).parents[1] / "docs"


class Contact(fem_ks.Term):
    name = "contact"

    def energy_density(self, x, density):
        return 0.1 * density**2, 0.2 * density


def insert(path, before, text):
    head, tail = path.read_text("utf-8").split(before)
    path.write_text(head + text + before + tail, "utf-8")


@pytest.mark.slow
def test_a_new_term_and_its_option_reach_everything(run_cli, tmp_path):
    page = (DOCS / "contributing.md").read_text("utf-8")
    term, terms, option = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    copy = shutil.copytree(Path(fem_ks.__file__).parent, tmp_path / "fem_ks")
    (copy / "terms" / "contact.py").write_text(term, "utf-8")
    term_list = copy / "kohn_sham" / "operators" / "term_list.py"
    insert(term_list, "if TYPE_CHECKING", "from fem_ks.terms.contact import Contact\n")
    insert(term_list, "]\n\n\ndef create_terms", terms.splitlines(keepends=True)[2])
    insert(copy / "options" / "settings.py", "\n\nOPTIONS", textwrap.indent(option, "    "))
    (tmp_path / "job.toml").write_text("contact = 0.2\naccuracy = 1e-2\nforces = true\n")

    def run(*words):
        return run_cli("scf", "H2", "job.toml", "--json", *words, cwd=tmp_path)

    found = json.loads(run("-o", "out").stdout)
    expected = fem_ks.solve_kohn_sham("H2", terms=[Contact()], accuracy=1e-2, forces=True)
    assert found["energies"] == pytest.approx(expected.energies, abs=1e-7)
    assert np.array(found["forces"]) == pytest.approx(expected.forces, abs=1e-6)
    assert "contact (0.2 there, 0.3" in run("-o", "out", "--restart", "--contact", 0.3).stderr
    assert "--contact is not built for exact exchange (hf)" in run("--xc", "hf").stderr
    assert "contact must be from 0 to 1" in run("--contact", 2).stderr


def test_the_manual_has_every_option_and_the_table_of_refusals():
    manual = "".join((DOCS / name).read_text("utf-8") for name in ("scf.md", "periodic.md"))
    assert [name for name in OPTIONS if f"`{spell(name)}" not in manual] == []
    table = "\n".join(tabulate_refusals())
    assert table in manual, table
