"""Linear response and phonons. Each is a whole process on 2 cores. Run nothing else meanwhile.

    python benchmarks speed response polarisabilities [NAME ...]   # over the ground state's time
    python benchmarks speed response excitations [NAME ...] [--patience N]
    python benchmarks speed response phonons [--cutoff RY] [--accuracy TOL]

Five PBE0 singlets are timed against Psi4 in def2-TZVPPD, which is stopped once it has taken N times
as long (default 20). It runs without symmetry, as it would otherwise deal the roots out among the
species. Silicon's phonons on 2x2x2 are timed against pw.x and ph.x, each with
its error at Γ and X from ph.x at 50 Ry.
"""

import argparse
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from runners import (
    DATA,
    DOJO,
    ENVIRONMENT,
    PEER_ENVIRONMENT,
    create_molecule,
    find_launcher,
    format_pw_input,
    measure,
    run_psi4,
)

PSI4 = "set basis def2-tzvppd\nset tdscf_states 5\nE = energy('td-pbe0')"
PH = "Si\n&inputph ldisp=.true., nq1=2, nq2=2, nq3=2, epsil=.false., tr2_ph=1e-12 /\n"


def create_atoms(name):
    if name != "vitamin_C":
        return create_molecule(name)
    entry = json.loads((DATA / "peer_timings.json").read_text())["molecules"]["020_Vitamin_C"]
    return Atoms(entry["symbols"], entry["positions"])


def run_ours(command, atoms, *options):
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(Path(folder, "in.xyz"))
        words = [command, "in.xyz", *map(str, options), "--json", "-n", "2"]
        output, *costs = measure([sys.executable, "-m", "fem_ks", *words], folder, ENVIRONMENT)
    return json.loads(output), *costs


def time_polarisabilities(arguments):
    print(f"{'':<11}{'':<6}{'scf, s':>8}{'response, s':>13}{'Ratio':>7}")
    for name in arguments.names or ["H2O", "C6H6", "vitamin_C"]:
        for xc in ("pbe", "pbe0"):
            plain, more = (
                run_ours(x, create_atoms(name), "--xc", xc)[1] for x in ("scf", "response")
            )
            print(f"{name:<11}{xc:<6}{plain:8.1f}{more:13.1f}{more / plain:7.2f}", flush=True)


def time_excitations(arguments):
    print(f"{'':<11}{'fem-ks, s':>10}{'GB':>6}{'Psi4, s':>9}{'Ratio':>7}  eV")
    for name in arguments.names or ["C6H6", "vitamin_C"]:
        atoms = create_atoms(name)
        record, seconds, memory = run_ours("excite", atoms, "--xc", "pbe0")
        geometry = "\n".join(f"{a.symbol} {a.x} {a.y} {a.z}" for a in atoms) + "\nsymmetry c1"
        peer = run_psi4(geometry, PSI4, limit=arguments.patience * seconds, gigabytes=16)
        roots = " ".join(f"{27.211386 * each['energy']:.3f}" for each in record["excitations"])
        row = f"{name:<11}{seconds:10.0f}{memory / 1e9:6.1f}{peer.seconds:9.0f}"
        stopped = "; Psi4 was stopped" if np.isnan(peer.energy) else ""
        print(f"{row}{peer.seconds / seconds:7.1f}  {roots}{stopped}", flush=True)


def run_ph(atoms, cutoff):
    """Give the frequencies at Γ and X, and the time of both programs."""
    launch = [find_launcher("ph.x", "conda-forge's qe"), "--oversubscribe", "-n", "2"]
    text = format_pw_input(atoms, cutoff, 0, 1e-8, kpoints=(4, 4, 4)).replace(
        ", disk_io='none'", ""
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "pw.in").write_text(text)
        Path(folder, "ph.in").write_text(PH)
        runs = [
            measure([*launch, f"{x}.x", "-nk", "2", "-in", f"{x}.in"], folder, PEER_ENVIRONMENT)
            for x in ("pw", "ph")
        ]
    rows = np.array(re.findall(r"\[THz\] =\s*(\S+)", runs[1][0]), float).reshape(3, 6)
    return rows[[0, 2]], sum(seconds for _, seconds, _ in runs)


def time_phonons(arguments):
    entry = json.loads((DATA / "solid_response.json").read_text())["entries"][0]
    atoms = Atoms(entry["symbols"], entry["positions"], cell=entry["cell"], pbc=True)
    options = [*entry["options"], "--pseudo", DOJO, "--accuracy", arguments.accuracy]
    record, seconds, _ = run_ours(
        "phonons", atoms, *options, "--qpoint", "0,0,0", "--qpoint", ".5,0,.5"
    )
    runs = {"fem-ks": (record["frequencies"], seconds), "ph.x": run_ph(atoms, arguments.cutoff)}
    for name, (rows, seconds) in runs.items():
        error = abs(np.ravel(rows)[3:] - [*entry["gamma_optical"], *entry["x_point"]]).max()
        print(f"{name:<8}{seconds:7.1f} s, {error:.1f} cm^-1 off")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    kinds = ("polarisabilities", "excitations", "phonons")
    parser.add_argument("what", nargs="?", choices=kinds)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--patience", type=float, default=20)
    parser.add_argument("--cutoff", type=float, default=22)
    parser.add_argument("--accuracy", default="3e-5")
    given = parser.parse_args()
    for kind in [given.what] if given.what else kinds:
        globals()[f"time_{kind}"](given)
