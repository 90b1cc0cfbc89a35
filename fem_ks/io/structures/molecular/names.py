"""Molecules and atoms by name: ASE's set, plain English, and chemical symbols."""

import os
import re
from pathlib import Path

import numpy as np
from ase.data import atomic_names, chemical_symbols

from fem_ks.core.errors import InputError
from fem_ks.core.spelling import suggest
from fem_ks.io.structures.base.frame import Frame
from fem_ks.io.structures.base.g2 import load_g2
from fem_ks.io.structures.molecular.plain_names import ASE_NAMES, OTHER_FORMULAS, SMILES
from fem_ks.io.structures.molecular.smiles import embed_smiles
from fem_ks.io.structures.periodic.ase_atoms import convert_atoms


def look_up(name: str) -> Frame:
    """Find a molecule or an atom. Case matters in a formula (CO, Co), and not in a word."""
    g2, word = load_g2(), _simplify(name)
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
        is_ion = name.endswith(("+", "-"))
        hint = "write an ion in SMILES, as in smiles:[OH-]" if is_ion else suggest(name, known)
        raise InputError(
            f"{problem}; {hint or 'give a file, or SMILES as in smiles:CCO'}"
        ) from None


def _simplify(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower()).replace("sulph", "sulf")
