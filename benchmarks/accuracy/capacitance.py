"""Graphene between two gates, against parallel plates in series with Dirac's quantum capacitance.

    python benchmarks accuracy capacitance

The Fermi level less Dirac's must be linear in the charge, with a slope of 2π d / area.
"""

import numpy as np
from ase.build import graphene
from ase.units import Bohr
from scipy.optimize import brentq

from fem_ks import solve_kohn_sham

SHEET, GRID, WIDTH = graphene(), 36, 0.004
SPEED = 0.38  # Ha bohr; the LDA's Fermi velocity, 0.83e6 m/s
ELECTRONS = np.array([0.0005, 0.005, 0.01, 0.02])


def find_dirac_level(electrons):
    """In the tight-binding bands that have that velocity."""
    waves = np.exp(2j * np.pi * np.arange(GRID) / GRID)
    upper = 2 * SPEED / 3**0.5 / (SHEET.cell.lengths()[0] / Bohr) * abs(1 + waves[:, None] + waves)

    def count(level):
        return np.mean(np.tanh((level - upper) / 2 / WIDTH) + np.tanh((level + upper) / 2 / WIDTH))

    return brentq(lambda level: count(level) - electrons, 0, 0.1)


def main():
    options = {"pseudo": "gth", "xc": "lda", "smearing": f"fermi-dirac:{WIDTH}"}
    options |= {"kpoints": (GRID, GRID, 1), "gate": {"below": 20, "above": 20}}
    levels = np.array([solve_kohn_sham(SHEET, charge=-n, **options).fermi_level for n in ELECTRONS])
    quantum = np.array([*map(find_dirac_level, ELECTRONS)])
    line = np.polyfit(ELECTRONS, levels - quantum, 1)
    print("Electrons  Fermi level  Dirac's part  Off the line, Ha")
    for n, level, part in zip(ELECTRONS, levels, quantum, strict=True):
        print(f"{n:9.4f}{level:13.6f}{part:14.6f}{level - part - np.polyval(line, n):18.1e}")
    area = SHEET.cell.area(2) / Bohr**2
    print(f"The slope is that of plates {line[0] * area / 2 / np.pi:.2f} bohr from the gates")


if __name__ == "__main__":
    main()
