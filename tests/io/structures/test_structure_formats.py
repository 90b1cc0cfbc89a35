"""What holds for every format that has a reader here."""

import bz2
import itertools
import json
import re
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from ase.formula import Formula
from mangling import list_damaged
from structure_files import BOHR, SAMPLES, TEXTS, assert_is_the_ion

from fem_ks import InputError, read_structure
from fem_ks.cli.arguments import parse_arguments
from fem_ks.cli.main import create_parser

SAVED = {
    "as it is": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "coloured by grep": lambda text: re.sub(r"(?m)^\w+", "\x1b[01;31m\x1b[K\\g<0>\x1b[m", text),
    "no last newline": str.strip,
    "blank lines around": lambda text: f"\n\n{text}\n\n",
    "trailing spaces": lambda text: text.replace("\n", "  \n"),
    "indented": lambda text: re.sub(r"(?m)^", "  ", text),
    "trimmed": lambda text: re.sub(r"(?m)^ +", "", text),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("name", SAMPLES)
def test_however_it_is_saved(read, name, save):
    text, charge, spin = SAMPLES[name]
    structure = read(save(text), name)
    assert_is_the_ion(structure)
    assert structure.charge == pytest.approx(charge)
    assert (structure.spin, structure.warnings) == (spin, ())


@pytest.mark.parametrize("name", SAMPLES)
def test_content_tells_the_format(read, name):
    assert_is_the_ion(read(TEXTS[name], "saved.txt"))


@pytest.mark.parametrize("name", ["a.pdb", "a.sdf", "a.mol2", "a.gjf", "a.coord"])
def test_an_empty_or_foreign_file_is_refused(read, name):
    for content, cause in [("\n", "empty"), (b"\0\0\0\1\2", "not a text file"), ("a\nb\n", "")]:
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read(content, name)


ZMATRICES = {
    "z.gjf": "# hf\n\nt\n\n0 1\nO\nO 1 r\nX 1 1. 2 90.\nH 2 1. 1 a 3 -a\n\nr=1.4\na 100.\n",
    "z.inp": "* int 0 1\nO 0 0 0 0 0 0\nO 1 0 0 1.4 0 0\nH 1 2 0 1 99 0\nH 2 1 3 1 99 120\n*\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TEXTS | ZMATRICES)
def test_a_cut_or_mangled_file_gives_a_result_or_a_message(read, name):
    for content in list_damaged((TEXTS | ZMATRICES)[name], seed=name):
        with suppress(InputError):
            structure = read(content, name)
            assert structure.positions.shape == (len(structure.symbols), 3)
            assert np.isfinite(structure.positions).all() and np.isfinite(structure.charge)


@pytest.mark.parametrize("name", ["tinker.xyz", "a.sdf", "v3000.mol", "a.mol2", "a.inp"])
def test_a_format_that_marks_its_end_is_not_cut_in_silence(read, name):
    text, charge, _ = SAMPLES[name]
    for end in range(len(text)):
        with suppress(InputError):
            if not (structure := read(text[:end], name)).warnings:
                assert_is_the_ion(structure)
                assert structure.charge == pytest.approx(charge)


def test_the_reported_files(data_dir):
    cases = json.loads((data_dir / "inputs" / "expected.json").read_text())
    assert cases
    for name, expected in cases.items():
        args = parse_arguments(lambda: create_parser("scf"), [str(data_dir / "inputs" / name)])
        if "refusal_names" in expected:
            with pytest.raises(InputError, match=f"{name}: .*{expected['refusal_names']}"):
                read_structure(args.structure)
            continue
        structure = read_structure(args.structure)
        if "formula" in expected:
            expected["formula"] = Formula(expected["formula"]).count()
        found = {
            "formula": Counter(structure.symbols),
            "charge": structure.charge,
            "spin": structure.spin or 0,
            "distance": pytest.approx(
                BOHR * np.linalg.norm(np.subtract(*structure.positions[:2])), abs=2e-3
            ),
            "warns": bool(structure.warnings),
        }
        assert found == found | {"charge": 0, "spin": 0, "warns": False} | expected, name


@pytest.mark.parametrize("name", SAMPLES)
def test_long_runs_do_not_make_a_pattern_hang(read, name):
    """A quadratic search takes minutes over any of these, and a linear one milliseconds."""
    text, started = TEXTS[name], time.process_time()
    for run, place in itertools.product(" \n1(#", (0, len(text) // 2)):
        with suppress(InputError):
            read(text[:place] + run * 60_000 + text[place:], name)
    assert time.process_time() - started < 20
