"""A CIF's symmetry operations, from its list or from gemmi's tables, and the atoms they make."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import gemmi
import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import located, parse_integer, quote
from fem_ks.io.structures.base.frame import MAX_ATOMS, Frame, note_left_out
from fem_ks.io.structures.periodic.cif_blocks import Block

_OPERATIONS = "_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"
_MAGNETIC = "_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_centering_xyz"
_MOST_OPERATIONS = 1600  # a space group has up to 192, and a magnetic supercell 8 times that
_SAME_SITE = 0.05  # Å; 0.333 for a third is this far from its image in a cell of 30 Å
_STRAIN = 5e-3  # of the metric; lengths that symmetry makes equal may be refined one by one
_LAST_ORTHORHOMBIC = 74
_ORIGINS = {"s": "1", "z": "2", "h": "", "r": ""}  # The cell tells H from R.


@dataclass(frozen=True, eq=False)
class Group:
    """Operations on fractional coordinates.

    Attributes:
        matrices: Seitz's; shape (n, 4, 4).
        signs: −1 for each that reverses time. None if they say nothing of moments.
    """

    matrices: Array
    signs: Any = None
    notes: tuple[str, ...] = ()
    is_listed: bool = False

    def apply(self, site: Array) -> Array:
        return self.matrices[:, :3, :3] @ site + self.matrices[:, :3, 3]

    def fits(self, vectors: Array) -> bool:
        rotations, metric = self.matrices[:, :3, :3], vectors @ vectors.T
        changes = rotations.transpose(0, 2, 1) @ metric @ rotations - metric
        return bool((abs(changes) < _STRAIN * np.outer(*[metric.diagonal() ** 0.5] * 2)).all())

    def holds(self, matrices: Array) -> bool:
        return _identify(matrices) <= _identify(self.matrices)

    @property
    def is_closed(self) -> bool:
        own = _identify(self.matrices)
        return all(_identify(each @ self.matrices) <= own for each in self.matrices)


def list_groups(block: Block, vectors: Array) -> list[Group]:
    """Give each that the file may mean: the listed one first, and any that it is only a part of."""
    if block.find_column(_MAGNETIC[0]):
        turns, shifts = (_parse_group(block.find_column(tag) or ["x,y,z"]) for tag in _MAGNETIC)
        if len(turns.matrices) * len(shifts.matrices) > _MOST_OPERATIONS:
            raise InputError(f"there are more than {_MOST_OPERATIONS} symmetry operations")
        matrices = (shifts.matrices[:, None] @ turns.matrices).reshape(-1, 4, 4)
        listed, named = Group(matrices, np.outer(shifts.signs, turns.signs).ravel()), []
    elif any("_magn" in tag for tag in block.tags):
        raise InputError(f"a magnetic space group needs its operations ({_MAGNETIC[0]})")
    elif texts := block.find_column(*_OPERATIONS):
        listed = replace(_parse_group(texts), signs=None)
        note = "it lists only a part of its space group's operations; the rest add atoms"
        named = [
            replace(each, notes=(note,))
            for each in _look_up(block, vectors)[1]
            if each.holds(listed.matrices) and not listed.holds(each.matrices)
        ]
    else:
        name, named = _look_up(block, vectors)
        if name and not named:
            raise InputError(
                f"the space group {quote(name)} is unknown, or does not fit the cell or its "
                f"number; list its operations ({_OPERATIONS[0]})"
            )
        return named or [Group(np.eye(4)[None], notes=("it states no symmetry, so P1 is assumed",))]
    if not listed.fits(vectors):
        raise InputError("the symmetry operations do not fit the cell's lengths and angles")
    if not (groups := [replace(listed, is_listed=True)] * listed.is_closed + named):
        raise InputError("the symmetry operations are not a group; are some of them missing?")
    return groups


def _parse_group(texts: list[str]) -> Group:
    """From operations such as ``-y, x-y, z+1/2``, which may end in ``,-1``."""
    matrices, signs = [], []
    for text in [*dict.fromkeys(texts)][:_MOST_OPERATIONS]:
        parts = re.sub(r"[\s'\"]", "", text.lower()).split(",")
        try:
            matrices.append(gemmi.Op(",".join(parts[:3])).float_seitz())
        except (RuntimeError, ValueError):
            raise InputError(f"{quote(text)} is not a symmetry operation") from None
        signs.append(-1 if parts[3:] == ["-1"] else 1)
    return Group(np.array(matrices), np.array(signs))


def _identify(matrices: Array) -> set[bytes]:
    whole = (matrices * gemmi.Op.DEN).round().astype(int)
    whole[:, :3, 3] %= gemmi.Op.DEN
    return {each.tobytes() for each in whole}


def _look_up(block: Block, vectors: Array) -> tuple[str, list[Group]]:
    """What the file calls its group, if anything; and that, for each origin that may be meant."""
    hall = block.find_text("_space_group_name_hall", "_symmetry_space_group_name_hall")
    name = block.find_text("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
    number = block.find_text("_space_group_it_number", "_symmetry_int_tables_number")
    origin = block.find_text(
        "_space_group_it_coordinate_system_code", "_symmetry_space_group_setting"
    )
    name = "" if "unknown" in name.lower() else name  # as GULP writes
    short = re.sub(r"[({~](\d)[)}~]", r"\1", name[:80].lower().replace("_", ""))  # P2(1)/c
    short = re.sub(r"\W*origin[ a-z]*([12]).*", r":\1", short)
    short = re.sub(r"[({][a-z#]{2}.*|\(#?\d+\)", "", short).strip()  # (hexagonal axes), (225)
    if suffix := re.fullmatch(r"(.{2,}?) *(?:: *([12])|:? *([szhr]))", short):
        short, origin = suffix[1], suffix[2] or _ORIGINS[suffix[3]]
    settings = _list_settings(short)
    with suppress(RuntimeError, ValueError):
        operations = gemmi.symops_from_hall(hall[:80].replace("_", " "))
        # Under another group's name, nothing tells which of the two is meant.
        if settings and len(operations.sym_ops) != len(settings[0].operations().sym_ops):
            return f"{name} ({hall})", []
        if (group := _convert(operations)).fits(vectors):
            return hall, [group]
    with located("the space group's number"):
        index = parse_integer(number, 0, 230) if number.isdigit() else 0
    found: dict[str, Group] = {}
    for setting in settings if name or hall else gemmi.spacegroup_table():
        choice = setting.ext if setting.ext in "12" else ""
        is_meant = setting.number == (index or setting.number * bool(name))
        is_meant &= not choice or origin[:1] in ("", choice)
        if is_meant and (group := _convert(setting.operations())).fits(vectors):
            found.setdefault(choice, group)
    note = f"space group {index} is given by its number only; its standard axes are assumed"
    notes = (note,) * (not name and 2 < index <= _LAST_ORTHORHOMBIC)
    return name or hall or number, [replace(each, notes=notes) for each in found.values()]


def _list_settings(name: str) -> list[gemmi.SpaceGroup]:
    """Those of a short or full name, with every origin; a monoclinic one about any axis."""
    name = name.replace(" ", "")
    spellings = [name]
    if name.count("/") > 1 or "-3" in name:  # P21/n21/m21/a is Pnma
        axis = r"(?:21|4[12]|[24])/"
        spellings += [re.sub(rf"(?<=/[a-z]){axis}", "", name), re.sub(axis, "", name)]
    named = next(filter(None, map(gemmi.find_spacegroup_by_name, spellings)), None)
    if len(name) < 2:
        return []
    return [
        each
        for each in gemmi.spacegroup_table()
        if (named and each.hm == named.hm) or re.sub(r" 1\b| ", "", each.hm.lower()) == name
    ]


def _convert(operations: gemmi.GroupOps) -> Group:
    return Group(np.array([each.float_seitz() for each in operations]))


def fill_cell(sites: Frame, group: Group) -> Frame:
    """Give every site's images. The site stays where it is, and the others are in the cell."""
    assert sites.cell and sites.moments is not None
    if len(group.matrices) == 1 and len(sites.symbols) <= MAX_ATOMS:
        return sites.warn(*group.notes)
    vectors, inverse = sites.cell.vectors, np.linalg.inv(sites.cell.vectors)
    turns = np.broadcast_to(np.eye(3), (len(group.matrices), 3, 3))
    if group.signs is not None:  # A moment is an axial vector.
        turns = vectors.T @ group.matrices[:, :3, :3] @ inverse.T
        turns *= (group.signs * np.linalg.det(turns))[:, None, None]

    def coincide(offsets: Array) -> np.ndarray:
        return np.linalg.norm((offsets - offsets.round()) @ vectors, axis=-1) < _SAME_SITE

    symbols, rows, repeated = np.empty(0, dtype=str), np.empty((0, 6)), 0
    for symbol, site, moment in zip(
        sites.symbols, sites.positions @ inverse, sites.moments, strict=True
    ):
        if coincide(rows[symbols == symbol, :3] - site).any():
            repeated += 1
            continue
        # The mean of the images that coincide is on the special position, so 0.3333 becomes 1/3.
        offsets = group.apply(site) - site
        site = site + (offsets - offsets.round())[coincide(offsets)].mean(axis=0)
        images = np.vstack(
            [np.r_[site, moment], np.c_[group.apply(site).round(12) % 1, turns @ moment]]
        )
        images = images[~np.tril(coincide(images[:, None, :3] - images[:, :3]), -1).any(axis=1)]
        symbols, rows = np.append(symbols, [symbol] * len(images)), np.vstack([rows, images])
        if len(symbols) > MAX_ATOMS:
            raise InputError(f"the cell has more atoms than the limit of {MAX_ATOMS}")
    filled = replace(
        sites, symbols=tuple(symbols.tolist()), positions=rows[:, :3] @ vectors, moments=rows[:, 3:]
    )
    return filled.warn(
        *group.notes, *note_left_out(repeated, "site(s) that repeat others by symmetry")
    )
