"""The PBE0-D4 binding energies of the water and methane dimers, at the S22 set's geometries.

    python benchmarks accuracy dimers [ACCURACY ...]
    python benchmarks accuracy dimers pyscf

Ours are plain differences, with all electrons. PySCF's have the counterpoise correction, in
aug-cc-pVQZ with density fitting. Each monomer keeps the shape that it has in the dimer.
"""

import sys

from accuracy.molecules import report

# isort: split
from ase.data import s22

from fem_ks import solve_kohn_sham
from fem_ks.core.units import ANGSTROM_PER_BOHR, KCAL_MOL_PER_HARTREE

NAMES = ["Water_dimer", "Methane_dimer"]


def solve_ours(dimer, members, accuracy):
    options = {"xc": "pbe0-d4", "pseudo": "all-electron", "accuracy": accuracy}
    return solve_kohn_sham(dimer[members], **options).total_energy


def solve_pyscf(dimer, members, _):
    from dftd4.interface import DampingParam, DispersionModel
    from pyscf import dft, gto

    atoms = [("ghost-" * (a.index not in members) + a.symbol, a.position) for a in dimer]
    molecule = gto.M(atom=atoms, basis="aug-cc-pvqz", verbose=0, max_memory=8000)
    method = dft.RKS(molecule, xc="pbe0").density_fit()
    method.grids.level = 4
    model = DispersionModel(dimer.numbers[members], dimer.positions[members] / ANGSTROM_PER_BOHR)
    return method.kernel() + model.get_dispersion(DampingParam(method="pbe0"), False)["energy"]


def main():
    for setting in sys.argv[1:] or ["1e-4", "1e-5"]:
        solve, accuracy = (
            (solve_pyscf, None) if setting == "pyscf" else (solve_ours, float(setting))
        )
        for name in NAMES:
            dimer = s22.create_s22_system(name)
            both, half = list(range(len(dimer))), len(dimer) // 2
            whole, *parts = (solve(dimer, x, accuracy) for x in (both, both[:half], both[half:]))
            binding = (whole - sum(parts)) * KCAL_MOL_PER_HARTREE
            report(f"{name:<15}{setting:<7}{binding:+.4f} kcal/mol", flush=True)


if __name__ == "__main__":
    main()
