"""Pseudopotential objects as sources, from the option to the files that record it."""

import json
from dataclasses import replace
from pathlib import Path

import ase.io
import pytest
from ase.build import molecule

from fem_ks import InputError, load_ground_state, load_gth, solve_kohn_sham
from fem_ks.calculator import FemKS
from fem_ks.pseudo.choice.given import list_sources
from fem_ks.pseudo.choice.sources import resolve_pseudopotentials

HYDROGEN = load_gth("H", "gth-pade")
SHIFTED = replace(HYDROGEN, local=HYDROGEN.local - 0.01 * (1 - HYDROGEN.r / HYDROGEN.r[-1]) ** 4)


@pytest.mark.parametrize(
    "option",
    [HYDROGEN, [HYDROGEN, "gth"], {"h": HYDROGEN, "K": "gth"}],
    ids=["one", "list", "dict"],
)
def test_an_object_is_used_and_decides_the_functional(option):
    choice = resolve_pseudopotentials(["K", "H"], list_sources(option))
    assert choice.species["H"] is HYDROGEN
    assert (choice.xc, choice.species["K"].source, choice.warnings) == (HYDROGEN.xc, "gth-pade", ())


def test_names_and_paths_become_text():
    assert list_sources({"O": Path("O.upf"), "H": "gth"}) == ("O=O.upf", "H=gth")
    assert list_sources(Path("set")) == ("set",)


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ({"O": HYDROGEN}, "given for O is for H"),
        ({"H": 1}, "not a value of type int"),
        (1.5, "not a value of type float"),
        ([HYDROGEN, SHIFTED], "twice for H"),
        (json.loads(json.dumps(list_sources(HYDROGEN))), "give that object again"),
    ],
)
def test_refusals(option, cause):
    with pytest.raises(InputError, match=cause):
        resolve_pseudopotentials(["O", "H"], option)


@pytest.mark.slow
def test_a_run_with_its_result_and_restart(tmp_path):
    options = {"accuracy": 1e-2, "output": tmp_path}
    first = solve_kohn_sham("H2", pseudo={"H": HYDROGEN}, **options)
    inputs = json.loads((tmp_path / "result.json").read_text())["input"]
    assert inputs["pseudopotentials"] == {"H": "gth-pade"}
    assert load_ground_state(tmp_path).total_energy == first.total_energy
    with pytest.raises(InputError, match="differs in the pseudopotential of H"):
        solve_kohn_sham("H2", pseudo={"H": SHIFTED}, restart=True, **options)
    again = solve_kohn_sham("H2", pseudo="gth-pade", restart=True, **options)
    assert again.total_energy == pytest.approx(first.total_energy, abs=1e-5)


@pytest.mark.slow
def test_the_calculator_writes_a_trajectory_and_sees_a_change(tmp_path):
    atoms = molecule("H2", calculator=FemKS(pseudo={"H": HYDROGEN}, accuracy=1e-2))
    energy = atoms.get_potential_energy()
    ase.io.write(tmp_path / "H2.traj", atoms)
    stored = ase.io.read(tmp_path / "H2.traj")
    assert stored.get_potential_energy() == energy
    assert "gth-pade" in stored.calc.parameters["pseudo"][0]
    assert not atoms.calc.set(pseudo={"H": load_gth("H", "gth-pade")})
    atoms.calc.set(pseudo={"H": SHIFTED})
    assert atoms.get_potential_energy() < energy - 1e-3
