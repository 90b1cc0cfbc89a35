"""Molecules and atoms by name: ASE's set, plain English, and chemical symbols."""

import json
import os
import re
from pathlib import Path
from typing import Any

import ase
import numpy as np
from ase.data import atomic_names, chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.core.spelling import suggest
from fem_ks.io.structures.ase_atoms import convert_atoms
from fem_ks.io.structures.frame import Frame
from fem_ks.io.structures.plain_names import ASE_NAMES, OTHER_FORMULAS, SMILES
from fem_ks.io.structures.smiles import embed_smiles


def look_up(name: str) -> Frame:
    """Find a molecule or an atom. Case matters in a formula (CO, Co), and not in a word."""
    g2, word = _load_g2(), _simplify(name)
    # ASE's own words, such as isobutane, and the molecules of an element, go before its atom.
    words = dict(zip(atomic_names[1:], chemical_symbols[1:], strict=True))
    words |= {each: each for each in g2 if each.islower()} | ASE_NAMES
    by_word = {_simplify(each): key for each, key in words.items()}
    key = OTHER_FORMULAS.get(name) or by_word.get(word, name)
    if row := g2.get(key):
        symbols = tuple(chemical_symbols[z] for z in row["numbers"])
        moments = np.array(row.get("initial_magmoms", np.zeros(len(symbols))))
        spin = 0 if "_s1" in key else None  # as in CH2_s1A1d, a singlet above the ground state
        return Frame(symbols, np.array(row["positions"]), moments, spin=spin)
    if key in chemical_symbols[1:]:
        return Frame((key,), np.zeros((1, 3)))
    for each, smiles in SMILES.items():
        if _simplify(each) == word:
            return embed_smiles(smiles)
    if os.path.isdir(name):
        problem = "is a folder, not a structure file"
    else:
        problem = "no such file, and no molecule of that name"
    if Path(name).suffix or os.sep in name:
        raise InputError(problem)

    from ase.build.molecule import extra, molecule

    try:
        return convert_atoms(molecule(key))
    except KeyError:
        known = [*chemical_symbols[1:], *g2, *extra, *OTHER_FORMULAS, *words, *SMILES]
        hint = suggest(name, known)
        raise InputError(
            f"{problem}; {hint or 'give a file, or SMILES as in smiles:CCO'}"
        ) from None


def find_bond_length(first: str, second: str) -> float | None:
    """Give a diatomic's length in Å, if ASE's G2 set has it."""
    for row in _load_g2().values():
        if sorted(chemical_symbols[z] for z in row["numbers"]) == sorted((first, second)):
            return float(np.linalg.norm(np.subtract(*row["positions"])))
    return None


def _simplify(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower()).replace("sulph", "sulf")


def _load_g2() -> dict[str, Any]:
    """ASE's G2 molecules by name, straight from its file: ase.build would load SciPy."""
    try:
        rows = json.loads((Path(ase.__file__).parent / "collections" / "g2.json").read_text())
        return {rows[str(i)]["key_value_pairs"]["name"]: rows[str(i)] for i in rows["ids"]}
    except (OSError, KeyError):  # Another ASE may store them otherwise; ase.build still works.
        return {}
