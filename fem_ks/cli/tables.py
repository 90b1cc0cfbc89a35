"""How a summary lays out its numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

from fem_ks.core.units import EV_PER_HARTREE


def list_energies(energies: Mapping[str, float]) -> list[str]:
    """Give a line for each, in Ha and in eV."""
    return [f"{name:<18}{e:>18.8f}{e * EV_PER_HARTREE:>18.6f}" for name, e in energies.items()]


def list_rows(matrix: Iterable[Iterable[float]]) -> list[str]:
    """Give a line for each row, in the columns of a list of atoms."""
    return [f"{'':8}{format_vector(row)}" for row in matrix]


def format_vector(vector: Iterable[float]) -> str:
    """Give its components in columns."""
    return "".join(f" {x:z11.6f}" for x in vector)


def name_pseudopotentials(record: dict[str, Any]) -> list[str]:
    """Give a line on the atoms that have one, if any has."""
    sources = record["input"]["pseudopotentials"]
    named = [f"{s} ({x})" for s, x in sources.items() if not x.startswith("all-electron")]
    if not named:
        return []
    return [f"Pseudopotentials: {', '.join(named)}. Their own error is not in the estimate."]
