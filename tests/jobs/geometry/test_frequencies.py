"""Vibrations, transition states and scans."""

import json

import ase.io
import numpy as np
import pytest
import pyvista
from ase import Atoms
from ase.build import molecule

from fem_ks import InputError, compute_frequencies, read_structure, relax_structure, scan_structure

pytestmark = pytest.mark.slow
ROUGH = {"accuracy": 1e-2, "pseudo": "gth", "xc": "lda"}
WORDS = ("--accuracy", 1e-2, "--pseudo", "gth", "--xc", "lda")
WATER = Atoms("OH2", [(0, 0, -0.066607), (0, -0.764617, 0.528553), (0, 0.764617, 0.528553)])


@pytest.mark.mpi
def test_water_is_psi4s():
    """Psi4 1.11, PBE in def2-QZVPPD."""
    result = compute_frequencies(WATER)
    assert result.converged and not result.warnings and result.record["displacements"] == 6
    assert result.frequencies == pytest.approx([1594.4, 3706.4, 3811.0], abs=5)
    assert result.ir_intensities == pytest.approx([68.06, 2.04, 51.6], abs=1)
    assert result.thermochemistry["gibbs_correction"] == pytest.approx(0.003092, abs=1e-4)
    assert result.thermochemistry["symmetry_number"] == 2


def test_a_stopped_run_goes_on_with_two_ranks_and_other_isotopes_cost_nothing(run_cli, tmp_path):
    (tmp_path / "in.xyz").write_text("3\n\nO 0 0 0\nD 0 0.8 0.6\nH 0 -0.75 0.6")
    command = ("freq", "in.xyz", *WORDS, "-o", "out")
    assert run_cli(*command, "--time-limit", 0.01, cwd=tmp_path).returncode == 4
    run = run_cli(*command, "--restart", cwd=tmp_path, ranks=2)
    assert run.returncode == 0 and "not a stationary point" in run.stderr, run.stderr
    shared = json.loads((tmp_path / "out" / "result.json").read_text())
    alone = compute_frequencies(tmp_path / "in.xyz", **ROUGH)
    assert shared["masses"] == pytest.approx([15.9949, 2.0141, 1.0078], abs=1e-4)
    assert shared["frequencies"] == pytest.approx(alone.frequencies, abs=3)
    assert (tmp_path / "out" / "spectrum.png").is_file()
    animation = pyvista.get_reader(tmp_path / "out" / "modes.pvd")
    animation.set_active_time_value(0.5)
    assert animation.read()[0]["mode_003"] == pytest.approx(
        -0.5 * np.array(shared["normal_modes"][2]), abs=1e-6
    )
    run = run_cli(*command, "--restart", "--isotope", "3=2", "--json", cwd=tmp_path)
    assert "Displaced" not in run.stderr and json.loads(run.stdout)["frequencies"][2] < 3000


def test_the_summary_tells_two_minima_apart_and_names_isotopes(run_cli, tmp_path):
    (tmp_path / "in.xyz").write_text("3\n\nC 0 0 0\nN 1.19 0 0\nD 0.37 1.14 0")
    run = run_cli("relax", "in.xyz", "--transition-state", "--downhill", *WORDS, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert all(x in run.stdout for x in ("bonds C1-H3.", "bonds N2-H3.", "H3 2.0141"))


@pytest.mark.mpi
def test_ammonia_inverts_through_a_plane_between_two_like_minima(shared_tmp_path):
    """PBE's barrier is 4.4 kcal/mol in large Gaussian bases; the LDA's is a little lower."""
    start = molecule("NH3")
    start.positions[:, 2] *= 0.3
    options = {"transition_state": True, "downhill": True, "output": shared_tmp_path, "fmax": 5e-4}
    result = relax_structure(start, **options, **ROUGH | {"accuracy": 1e-3})
    assert result.converged and result.frequencies[0] < -500 < 1000 < result.frequencies[1]
    assert result.thermochemistry["symmetry_number"] == 6
    barriers = [627.5 * each["barrier"] for each in result.record["minima"]]
    assert barriers == pytest.approx([3.8, 3.8], abs=0.8)
    sides = [
        np.linalg.det(np.subtract(x["positions"], x["positions"][0])[1:])
        for x in result.record["minima"]
    ]
    assert sides[0] * sides[1] < 0 and (shared_tmp_path / "minimum_2" / "relaxed.xyz").is_file()


def test_a_search_that_finds_no_saddle_says_so():
    result = relax_structure("H2", transition_state=True, fmax=0.5, **ROUGH)
    assert not result.converged and "this is a minimum" in result.warnings[-1]
    result = relax_structure("H2", transition_state=True, **ROUGH)
    assert not result.converged and "only a wall" in result.warnings[-1]


def test_atoms_in_a_line_can_be_held_and_their_meshs_torque_is_no_obstacle(tmp_path):
    curve = scan_structure("H2", "1,2=0.6:0.9:2", output=tmp_path, **ROUGH)
    assert curve.converged and curve.positions[1, 0, 2] - curve.positions[1, 1, 2] == pytest.approx(
        0.9
    )
    assert read_structure(tmp_path / "point_002" / "relaxed.xyz").constraints
    result = relax_structure("CO2", hold="1,2=1.25", fmax=1e-4, max_steps=15, **ROUGH)
    assert result.converged


@pytest.mark.mpi
def test_a_scan_holds_its_coordinate_and_relaxes_the_rest(shared_tmp_path):
    options = {"hold": "1,2=1.05", "output": shared_tmp_path, "fmax": 2e-3, **ROUGH}
    result = scan_structure("H2O", "2,1,3=90:120:3", **options)
    assert result.converged and result.free_energies.argmin() == 1
    images = ase.io.read(shared_tmp_path / "scan.extxyz", ":", parallel=False)
    assert [each.get_angle(1, 0, 2) for each in images] == pytest.approx([90, 105, 120], abs=0.01)
    for each in images:
        assert each.get_distance(0, 1) == pytest.approx(1.05, abs=1e-4)
        assert each.get_distance(0, 2) == pytest.approx(0.97, abs=0.02)


def test_atoms_on_a_frozen_chain_only_vibrate():
    chain = Atoms("H2", [(0, 0, 0), (0, 0, 0.77)], cell=[0, 0, 4], pbc=(False, False, True))
    result = compute_frequencies(chain, freeze=[1], kpoints="1,1,1", **ROUGH)
    free = compute_frequencies(chain, ignore_cell=True, **ROUGH)
    assert result.frequencies[-1] == pytest.approx(free.frequencies[0] / 2**0.5, rel=0.03)
    assert result.ir_intensities is None and result.thermochemistry["model"] == "vibrations only"


@pytest.mark.parametrize(
    "options, message",
    [
        ({"hold": "1"}, "two, three or four atoms"),
        ({"hold": "1,1"}, "twice"),
        ({"hold": "1,2,3=200"}, "from 5 to 175 degrees"),
        ({"hold": "1,9"}, "no atom 9"),
        ({"freeze": "0"}, "count from 1"),
        ({"isotope": "N=15", "frequencies": True}, "no atom N"),
        ({"isotope": "H=99", "frequencies": True}, "no known isotope"),
        ({"temperature": -1}, "temperature must be"),
        ({"pressure": 1e9}, "needs --frequencies; it is that of a gas"),
        ({"downhill": True}, "needs --transition-state"),
        ({"transition_state": True, "optimizer": "fire"}, "not built for --optimizer fire"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message, caplog):
    with pytest.raises(InputError, match=message), caplog.at_level("INFO", "fem_ks"):
        relax_structure("H2O", **options)
    assert "residual" not in caplog.text
