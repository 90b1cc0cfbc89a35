"""Excitations against Psi4's, and crystals' response and phonons against ph.x's.

    python benchmarks accuracy response [excitations | basis | solids]

``basis`` shows what def2-QZVPPD lacks for water's first singlet, by adding diffuse shells in PySCF.
"""

import json
import sys

import numpy as np
from accuracy.molecules import report
from ase import Atoms
from runners import DATA

from fem_ks import compute_excitations, compute_phonons, compute_response
from fem_ks.core.units import EV_PER_HARTREE

MOLECULES = json.loads((DATA / "properties.json").read_text())["entries"]
SOLIDS = json.loads((DATA / "solid_response.json").read_text())["entries"]


def compare_excitations():
    """A root may be lower than Psi4's, whose basis is not complete."""
    misses = 0
    report(f"{'':<19}{'eV':>8}{'Less Psi4':>11}{'Estimate':>10}{'Strength':>10}{'Psi4':>8}")
    for entry in MOLECULES:
        atoms = Atoms(entry["symbols"], entry["positions"])
        for kind in filter(entry.get, ("singlets", "triplets")):
            options = {
                "xc": entry["xc"],
                "states": len(entry[kind]),
                "triplets": kind == "triplets",
            }
            strengths = entry["oscillator_strengths"] if kind == "singlets" else [0] * 9
            roots = compute_excitations(atoms, **options).excitations
            for root, energy, f in zip(roots, entry[kind], strengths, strict=False):
                w, error, own = (
                    root[x] for x in ("energy", "error_estimate", "oscillator_strength")
                )
                misses += (w - energy) * EV_PER_HARTREE > 0.02
                row = "{:8.3f}{:+11.3f}{:10.3f}".format(
                    *EV_PER_HARTREE * np.array([w, w - energy, error])
                )
                report(f"{entry['id']:<10}{kind:<9}{row}{own:10.4f}{f:8.4f}", flush=True)
    return misses


def compare_basis():
    from pyscf import dft, gto

    entry = MOLECULES[0]
    for extra in (0, 1, 2):
        bases = {}
        for symbol in set(entry["symbols"]):
            shells = gto.load("def2-qzvppd", symbol)
            lowest = [min(x[0] for s in shells if s[0] == l for x in s[1:]) for l in (0, 1, 2)]
            more = [[l, [x / 3**n, 1]] for l, x in enumerate(lowest) for n in range(1, extra + 1)]
            bases[symbol] = shells + more
        molecule = gto.M(
            atom=[*zip(entry["symbols"], entry["positions"], strict=True)], basis=bases, verbose=0
        )
        response = dft.RKS(molecule, xc=entry["xc"]).density_fit().run().TDDFT().run(nstates=2)
        energy, f = EV_PER_HARTREE * response.e[0], response.oscillator_strength()[0]
        report(
            f"{extra} more diffuse s, p and d: {energy:.3f} eV, f = {f:.4f}",
            flush=True,
        )
    return 0


def compare_solids():
    misses = 0
    report(f"{'':<13}{'cm⁻¹':>6}{'Its estimate':>14}{'ε∞, %':>8}{'Born charge':>13}")
    for entry in (each for each in SOLIDS if "x_point" in each):
        atoms = Atoms(entry["symbols"], entry["positions"], cell=entry["cell"], pbc=True)
        options = {
            "pseudo": DATA / entry["pseudopotential"],
            "kpoints": (4, 4, 4),
            "smearing": "none",
        }
        phonons = compute_phonons(atoms, qpoint=[(0, 0, 0), (0.5, 0, 0.5)], **options)
        shifts = abs(
            phonons.frequencies.ravel() - [0, 0, 0, *entry["gamma_optical"], *entry["x_point"]]
        )
        response = compute_response(atoms, **options)
        epsilon = abs(response.dielectric_tensor / entry["epsilon"] - np.eye(3)).max()
        charges = np.multiply.outer(
            entry["born_charges"] - np.mean(entry["born_charges"]), np.eye(3)
        )
        charge = abs(response.born_charges - charges).max()
        misses += shifts.max() > 3 or epsilon > 0.01 or charge > 0.02
        estimate = np.ravel(phonons.record["frequency_errors"])[shifts.argmax()]
        row = f"{shifts.max():6.1f}{estimate:14.1f}{100 * epsilon:8.3f}{charge:13.4f}"
        report(f"{entry['id']:<13}{row}", flush=True)
    return misses


if __name__ == "__main__":
    parts = sys.argv[1:] or ["excitations", "basis", "solids"]
    sys.exit(bool(sum(globals()[f"compare_{each}"]() for each in parts)))
