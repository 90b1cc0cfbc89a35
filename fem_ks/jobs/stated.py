"""Which charge and spin a run has: the options' first, then those that the structure states."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ase.data import atomic_numbers

from fem_ks.core.errors import InputError
from fem_ks.io.structures.read import Structure
from fem_ks.options.checks import check_charge
from fem_ks.options.settings import Settings
from fem_ks.xc.functional import create_functional

logger = logging.getLogger(__name__)

# Partial charges are printed with as few as two decimals, so their sum is only nearly whole.
_CHARGE_ROUNDING = 0.05
_SPELLINGS = {"pbepbe": "pbe", "pbe1pbe": "pbe0", "hseh1pbe": "hse06", "hse": "hse06"}


def settle_charge_and_spin(
    structure: Structure, settings: Settings, earlier: Mapping[str, Any] | None = None
) -> tuple[Structure, Settings]:
    """Fill in the charge and spin that the options leave open. Not collective.

    Args:
        earlier: The ``charge`` and ``spin`` of the run that this one goes on from. Like options,
            they override what the file states: that run may not have used it.

    Returns:
        The structure, with a warning for each thing that it states in vain, and the settings.
    """
    given = settings.charge
    is_electrode = structure.lattice and (settings.gate or settings.electrolyte)
    if given is None and is_electrode and "charge" in structure.stated and not earlier:
        given = check_charge("charge", structure.charge)  # which may be a fraction
    charge, notes = _settle_charge(structure, given, earlier)
    if abs(charge - structure.charge) > _CHARGE_ROUNDING and structure.spin is not None:
        # The spin, and the moments that go with it, belong to another number of electrons.
        if "spin" in structure.stated and structure.spin:
            notes.append(f"its {_describe_spin(structure.spin)} is for that charge, so is not used")
        structure = replace(structure, spin=None, initial_moments=None)
    spin, more = _settle_spin(structure, settings.spin, earlier, round(charge))
    warnings = (*structure.warnings, *(f"{structure.source}: {note}" for note in notes + more))
    return replace(structure, warnings=warnings), replace(settings, charge=charge, spin=spin)


def note_functional(structure: Structure, option: str | None, used: str) -> list[str]:
    """Give a warning if the source is a job for another method, and no option has chosen one."""
    if not (named := structure.functional):
        return []
    for spelling in (named, re.sub("^(ro|r|u)", "", named)):  # Gaussian's restricted and not
        with suppress(InputError):
            if create_functional(_SPELLINGS.get(spelling, spelling)).name == used:
                return []
    note = f"{structure.source}: it is a job for {named.upper()}, but this run has {used}"
    if option:
        logger.info("%s", note)
    return [] if option else [f"{note}; choose with --xc"]


def _settle_charge(
    structure: Structure, option: float | None, earlier: Mapping[str, Any] | None
) -> tuple[float, list[str]]:
    stated = structure.charge
    if "charge" not in structure.stated and abs(stated) <= _CHARGE_ROUNDING:
        return option or 0, []
    charge, reason = _find_override("charge", option, earlier)
    if charge is None:
        charge = round(stated)
        if abs(stated - charge) > _CHARGE_ROUNDING:
            raise InputError(
                f"{structure.source}: its net charge of {stated:+g} is not a whole number; mend "
                "it, or give the charge with --charge (charge= in Python)"
            )
    if abs(stated - charge) > _CHARGE_ROUNDING:
        return charge, [f"its net charge of {stated:+g} is not used; this run has {charge}{reason}"]
    if option is None:
        logger.info("Using the charge of %d that %s states", charge, structure.source)
    return charge, []


def _settle_spin(
    structure: Structure, option: int | str | None, earlier: Mapping[str, Any] | None, charge: int
) -> tuple[int | str | None, list[str]]:
    stated = structure.spin
    if stated is None or "spin" not in structure.stated:
        return stated if option is None else option, []
    spin, reason = _find_override("spin", option, earlier)
    if spin not in (None, stated):
        return spin, [f"its {_describe_spin(stated)} is not used; this run has spin {spin}{reason}"]
    if option is not None:
        return option, []
    electrons = sum(atomic_numbers[symbol] for symbol in structure.symbols) - charge
    if (electrons - stated) % 2:
        raise InputError(
            f"{structure.source}: its {_describe_spin(stated)} is impossible for {electrons} "
            f"electrons (charge {charge}); mend the file, or give --charge or --spin"
        )
    logger.info("Using the %s that %s states", _describe_spin(stated), structure.source)
    return stated, []


def _find_override(name: str, option: Any, earlier: Mapping[str, Any] | None) -> tuple[Any, str]:
    """The value that goes before the structure's, if any, and the words that say why."""
    if option is None and earlier:
        return earlier[name], ", as the checkpoint has; leave out --restart to start anew"
    return option, f", which --{name} sets"


def _describe_spin(spin: int) -> str:
    return f"multiplicity of {abs(spin) + 1} (spin {spin})"
