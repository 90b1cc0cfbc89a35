"""ASE's G2 set of molecules."""

import json
from pathlib import Path
from typing import Any

import ase
import numpy as np
from ase.data import chemical_symbols


def load_g2() -> dict[str, Any]:
    """ASE's G2 molecules by name, straight from its file: ase.build would load SciPy."""
    try:
        rows = json.loads((Path(ase.__file__).parent / "collections" / "g2.json").read_text())
        return {rows[str(i)]["key_value_pairs"]["name"]: rows[str(i)] for i in rows["ids"]}
    except (OSError, KeyError):  # Another ASE may store them otherwise; ase.build still works.
        return {}


def find_bond_length(first: str, second: str) -> float | None:
    """Give a diatomic's length in Å, if ASE's G2 set has it."""
    for row in load_g2().values():
        if sorted(chemical_symbols[z] for z in row["numbers"]) == sorted((first, second)):
            return float(np.linalg.norm(np.subtract(*row["positions"])))
    return None
