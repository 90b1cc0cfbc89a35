"""What ASE's readers drop from other codes' files."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.core.text import parse_number, parse_numbers
from fem_ks.core.units import ANGSTROM_PER_BOHR
from fem_ks.io.structures.base.frame import Frame, sum_charges
from fem_ks.io.structures.base.labels import parse_label
from fem_ks.io.structures.base.physics import note_physics_in
from fem_ks.io.structures.periodic.espresso import estimate_moment, fix_spin

_WHOLE = r"(?: in supermolecule| for low +level calculation on real +system\.)? *$"
_MULTIPLETS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")


def _find(pattern: str, text: str) -> list:
    return re.findall(pattern, text, re.MULTILINE | re.IGNORECASE)


def _state(frame: Frame, text: str, **patterns: str) -> Frame:
    """Take the last value that each key's pattern finds."""
    return frame.state({key: x for key, each in patterns.items() for x in _find(each, text)})


def _amend_nwchem(frame: Frame, text: str) -> Frame:
    text = re.sub("#.*", "", text).replace(";", "\n")
    for count, word in enumerate(_MULTIPLETS, 1):
        text = re.sub(rf"(?im)^[ \t]*+{word}\b", f"mult {count}", text)
    if _find(r"^[ \t]*+geometry\b.*\bunits? +(?:au|a\.u|bohr|atomic)", text) and not frame.cell:
        frame = replace(frame, positions=frame.positions * ANGSTROM_PER_BOHR)
    if _find(r"^[ \t]*+symmetry ++(?!(?:group +)?c1\b)", text):
        frame = frame.warn("its symmetry is not applied; check that all atoms are listed")
    keys = {"charge": "charge", "multiplicity": "mult", "unpaired": "nopen"}
    frame = _state(frame, text, **{key: rf"^[ \t]*+{word} +(\S+)" for key, word in keys.items()})
    return note_physics_in(frame, text)


def _amend_outcar(frame: Frame, text: str) -> Frame:
    keys = "ions per type", "ZVAL", "NELECT", "NUPDOWN"
    counts, valences, electrons, spin = (
        parse_numbers("".join(_find(rf"^ ++{key} *+=([- .\d]++)", text)[-1:])) for key in keys
    )
    if len(counts) == len(valences) and len(electrons):
        frame = replace(frame, charge=sum_charges([counts @ valences, -electrons[0]]))
    return fix_spin(frame, float(spin[0])) if len(spin) and spin[0] >= 0 else frame


def _amend_espresso(frame: Frame, text: str) -> Frame:
    text = text[max(text.rfind("Program PWSCF"), 0) :]
    rows = _find(r"^ ++(\S++) ++([\d.]++) ++[\d.]++ ++([a-z]{1,2}) ?\( 1\.00\)", text)
    species = {label: (parse_label(symbol), parse_number(z)) for label, z, symbol in rows}
    labels = _find(r"^ ++\d++ ++(\S++) *+tau\(", text)[: len(frame.symbols)]
    electrons = _find(r"number of electrons *+= *+([\d.]++)", text)
    if not electrons or len(labels) != len(frame.symbols) or not {*labels} <= {*species}:
        raise InputError("the species or the number of electrons are missing; is the file cut off?")
    symbols, valences = zip(*(species[label] for label in labels), strict=True)
    charge = sum_charges([*valences, -parse_number(electrons[0])])
    frame = replace(frame, symbols=symbols, charge=charge)
    for table in _find(r"atomic species ++magnetization\n((?:.++\n)*+)", text)[:1]:
        shares = dict(_find(r"^ *+(\S++) ++(-?[\d.]++)$", table))
        starts = [parse_number(shares.get(label, "0")) for label in labels]
        frame = replace(frame, moments=np.array([*map(estimate_moment, symbols, starts)]))
    held = _find(r"(?:\(up:|Spin-up\n)([\s\d.]++)(?:, down:|Spin-down\n)([\s\d.]++)", text)
    for up, down in held[:1]:
        frame = fix_spin(frame, round(math.fsum([*parse_numbers(up), *-parse_numbers(down)]), 2))
    if frame.cell and (kind := _find("Assuming isolated system|with the (2D) cutoff", text)):
        frame = replace(frame, cell=replace(frame.cell, opens=(not kind[0], not kind[0], True)))
    named = _find(r"Exchange-correlation *+= *+(\S++)", text)[:1]
    extras = _find(r"\b(Dispersion) Correction|\b(Hubbard) energy", text)[:1]
    return note_physics_in(frame, " ".join([*(f"xc {x}\n" for x in named), *map("".join, extras)]))


AMENDMENTS: dict[str, Callable[[Frame, str], Frame]] = {
    "gaussian-out": partial(
        _state,
        charge=rf"^ Charge = *(-?\d+) Multiplicity = *\d+{_WHOLE}",
        multiplicity=rf"^ Charge = *-?\d+ Multiplicity = *(\d+){_WHOLE}",
    ),
    "orca-output": partial(
        _state,
        charge=r"^ Total Charge +Charge +\.+ *(-?\d+)",
        multiplicity=r"^ Multiplicity +Mult +\.+ *(\d+)",
    ),
    "nwchem-in": _amend_nwchem,
    "vasp-out": _amend_outcar,
    "espresso-out": _amend_espresso,
    **dict.fromkeys(("abinit-in", "castep-cell", "aims", "onetep-in"), note_physics_in),
}
