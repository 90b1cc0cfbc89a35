"""The tables of a UPF file, taken from the markup of version 1 or 2 and not yet interpreted."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, located, parse_element, parse_integer, parse_number, quote
from fem_ks.pseudo.formats.markup import Document, Tag, parse_flag, take_values
from fem_ks.pseudo.formats.upf_augmentation import (
    AugmentationTables,
    read_v1_augmentation,
    read_v2_augmentation,
)
from fem_ks.pseudo.tables import MAX_L, check_grid, refuse_bare_nucleus, refuse_kind

_MAX_PROJECTORS = 100
_ULTRASOFT = ("US", "USPP")


@dataclass(frozen=True, eq=False)
class RadialTable:
    """A projector r·β or a semilocal potential; ``j`` is 0 where there is no spin-orbit part.

    ``length`` is the number of points that the file gives a projector.
    """

    l: int
    j: float
    values: Array
    length: int = 0


@dataclass(frozen=True)
class State:
    """A pseudo-orbital; ``j`` is 0 where there is no spin-orbit part."""

    label: str
    l: int
    occupation: float
    j: float = 0.0


@dataclass(frozen=True, eq=False)
class UpfTables:
    """What either version holds. Energies are in Rydberg, and tables on ``r``."""

    symbol: str
    z_valence: float
    functional: str
    relativity: str
    r: Array
    local: Array
    core_density: Array | None
    projectors: list[RadialTable]
    coupling: Array
    states: list[State]
    semilocal: list[RadialTable] = field(default_factory=list)
    augmentation: AugmentationTables | None = None


def find_upf_element(text: str) -> str:
    """The element of a UPF file, from its header alone."""
    header = Document(text).find("PP_HEADER")
    if header.attributes:
        return header.get("element", parse_element)
    return _take_element(Lines(header.body, header.line))


def read_upf_tables(text: str) -> UpfTables:
    """Read either version; the first has a header of plain lines, the second of attributes."""
    document = Document(text)
    header = document.find("PP_HEADER")
    tables = _read_v2(document, header) if header.attributes else _read_v1(document, header, text)
    document.check_complete()
    has_q = document.find_all("PP_QIJ") or document.find_all("PP_QIJL")
    if tables.augmentation is None and tables.projectors and any(t.body.strip() for t in has_q):
        raise InputError("its header says that it is norm-conserving, but it has augmentation")
    return tables


def _check_kind(kind: str, symbol: str) -> None:
    if kind == "PAW":
        raise refuse_kind("a PAW pseudopotential")
    if kind == "1/R":
        raise refuse_bare_nucleus(symbol)
    if kind not in ("NC", "SL", *_ULTRASOFT):
        raise refuse_kind(f"a pseudopotential of the unknown type {quote(kind)}")


def _parse_l(word: str) -> int:
    return parse_integer(word, 0, MAX_L)


def _read_grid(document: Document, size: int) -> Array:
    tag = document.find("PP_R")
    r = tag.read_numbers(size)
    with located(tag.place):
        check_grid(r)
    return r


def _read_core(document: Document, announced: bool, size: int) -> Array | None:
    return document.find("PP_NLCC").read_numbers(size) if announced else None


def _find_numbered(document: Document, name: str, count: int) -> list[Tag]:
    """The tags name.1 to name.count. Their ``index`` attributes are often wrong, and unused."""
    tags = document.find_all(name) if count else []
    if len(tags) != count:
        raise InputError(
            f"the header announces {count} projectors, but there are {len(tags)} <{name}>; "
            "is the file cut off?"
        )
    by_name = {tag.name: tag for tag in tags}
    names = [f"{name}.{i + 1}" for i in range(count)]
    return [by_name[name] for name in names] if by_name.keys() == set(names) else tags


def _read_v2(document: Document, header: Tag) -> UpfTables:
    symbol = header.get("element", parse_element)
    for flag, kind in (("is_paw", "PAW"), ("is_coulomb", "1/R")):
        if header.get(flag, parse_flag, False):
            _check_kind(kind, symbol)
    _check_kind(kind := header.get("pseudo_type", str.upper), symbol)
    is_ultrasoft = kind in _ULTRASOFT or header.get("is_ultrasoft", parse_flag, False)
    r = _read_grid(document, header.get("mesh_size", parse_integer))
    count = header.get("number_of_proj", lambda word: parse_integer(word, 0, _MAX_PROJECTORS))
    projectors, coupling = _read_v2_projectors(document, header, count, len(r), is_ultrasoft)
    ls = [projector.l for projector in projectors]
    semilocal = [
        RadialTable(
            tag.get("l", _parse_l), tag.get("j", parse_number, 0.0), tag.read_numbers(len(r))
        )
        for tag in ([] if projectors else document.find_all("PP_VNL"))
    ]
    local_l = header.get("l_local", parse_number, -1.0) if semilocal else None
    stand_ins = [table.values for table in semilocal if table.l == local_l]
    if len(stand_ins) == 1 and not document.find_all("PP_LOCAL"):
        local = stand_ins[0]
    else:
        local = document.find("PP_LOCAL").read_numbers(len(r))
    states = [
        State(
            tag.get("label", str, ""),
            tag.get("l", _parse_l),
            tag.get("occupation", parse_number, 0.0),
        )
        for tag in document.find_all("PP_CHI")
    ]
    if header.get("has_so", parse_flag, False):
        js = [tag.get("jchi", parse_number, 0.0) for tag in document.find_all("PP_RELWFC")]
        states = _add_js(states, js)
    return UpfTables(
        symbol,
        header.get("z_valence", parse_number),
        header.get("functional", str, ""),
        header.get("relativistic", str, ""),
        r,
        local,
        _read_core(document, header.get("core_correction", parse_flag), len(r)),
        projectors,
        coupling,
        states,
        semilocal,
        read_v2_augmentation(document, r, ls) if is_ultrasoft and ls else None,
    )


def _add_js(states: list[State], js: list[float]) -> list[State]:
    if len(js) != len(states):
        return states  # Their labels must do.
    return [replace(state, j=j) for state, j in zip(states, js, strict=True)]


def _read_v2_projectors(
    document: Document, header: Tag, count: int, size: int, is_ultrasoft: bool
) -> tuple[list[RadialTable], Array]:
    tags = _find_numbered(document, "PP_BETA", count)
    if not tags:
        return [], np.zeros((0, 0))
    coupling = document.find("PP_DIJ").read_numbers(count**2).reshape(count, count)
    js = [0.0] * count
    if header.get("has_so", parse_flag, False):
        js = [tag.get("jjj", parse_number) for tag in _find_numbered(document, "PP_RELBETA", count)]
    # A dummy projector has no coupling, and may hold anything. An ultrasoft one acts through Q.
    used = np.flatnonzero(coupling.any(axis=1) | is_ultrasoft)
    ends = [tags[i].get("cutoff_radius_index", parse_integer, 0) or size for i in used]
    projectors = []
    for i, end in zip(used, ends, strict=True):
        values = tags[i].read_numbers()
        if not min(end, size) <= len(values) <= size + 1:
            raise InputError(f"{tags[i].place}: expected {size} values, found {len(values)}")
        # As in pw.x, all projectors stop where the longest one says that it does.
        values = _pad(values[: max(ends)], size)
        l = tags[i].get("angular_momentum", _parse_l)
        projectors.append(RadialTable(l, js[i], values, end))
    return projectors, coupling[np.ix_(used, used)]


def _pad(values: Array, size: int) -> Array:
    return np.pad(values[:size], (0, max(size - len(values), 0)))


def _take_element(lines: Lines) -> str:
    lines.take_numbers("the version", 1)
    with lines.take("the element") as words:
        return parse_element(words[0])


def _read_v1(document: Document, header: Tag, text: str) -> UpfTables:
    lines = Lines(header.body, header.line)
    symbol = _take_element(lines)
    with lines.take("the type") as words:
        kind = words[0].upper()
    _check_kind(kind, symbol)
    with lines.take("the core correction") as words:
        has_core = parse_flag(words[0])
    with lines.take("the functional") as words:
        functional = re.split("exchange", " ".join(words), flags=re.IGNORECASE)[0]
    (z_valence,) = lines.take_numbers("the valence charge", 1)
    for unused in ("the total energy", "the cutoffs", "the largest l"):
        lines.skip(unused)
    with lines.take("the number of points") as words:
        size = parse_integer(words[0])
    with lines.take("the numbers of orbitals and projectors", 2) as words:
        n_states, count = (parse_integer(word, 0, _MAX_PROJECTORS) for word in words[:2])
    states = []
    if n_states:
        lines.skip("the heading of the orbitals")
    for _ in range(n_states):
        with lines.take("an orbital", 2) as words:
            label = "" if len(words) == 2 else words.pop(0)
            states.append(State(label, _parse_l(words[0]), parse_number(words[1])))

    r = _read_grid(document, size)
    match = re.search(r"generated with a (Non|Scalar|Fully)-Relativistic", text, re.IGNORECASE)
    relativity = match[1].lower() if match else ""
    js = [0.0] * count
    if relativity == "fully" or document.find_all("PP_ADDINFO"):
        state_js, js = _read_v1_js(document.find("PP_ADDINFO"), n_states, count)
        states = _add_js(states, state_js)
    tags = _find_numbered(document, "PP_BETA", count)
    projectors = [_read_v1_projector(tag, j, size) for tag, j in zip(tags, js, strict=True)]
    ls = [projector.l for projector in projectors]
    return UpfTables(
        symbol,
        z_valence,
        functional,
        relativity,
        r,
        document.find("PP_LOCAL").read_numbers(size),
        _read_core(document, has_core, size),
        projectors,
        _read_v1_coupling(document.find("PP_DIJ"), count) if count else np.zeros((0, 0)),
        states,
        augmentation=read_v1_augmentation(document, r, ls) if kind in _ULTRASOFT and ls else None,
    )


def _read_v1_js(tag: Tag, n_states: int, count: int) -> tuple[list[float], list[float]]:
    """The j of the orbitals, and of the projectors."""
    lines = Lines(tag.body, tag.line)
    state_js = []
    for _ in range(n_states):
        with lines.take("an orbital's n, l, j and occupation", 4) as words:
            state_js.append(parse_number(words[3 if len(words) > 4 else 2]))  # after any label
    return state_js, [lines.take_numbers("a projector's l and j", 2)[1] for _ in range(count)]


def _read_v1_projector(tag: Tag, j: float, size: int) -> RadialTable:
    lines = Lines(tag.body, tag.line)
    with lines.take("a projector's number and l", 2) as words:
        l = _parse_l(words[1])
    with lines.take("a projector's length") as words:
        length = parse_integer(words[0], 0, size + 1)
    with located(tag.place):
        values = take_values(lines, length)  # Radii and a label may follow the table.
    return RadialTable(l, j, _pad(values[:length], size), length)


def _read_v1_coupling(tag: Tag, count: int) -> Array:
    lines = Lines(tag.body, tag.line)
    coupling = np.zeros((count, count))
    with lines.take("the number of couplings") as words:
        entries = parse_integer(words[0], 0, count**2)
    for _ in range(entries):
        with lines.take("a coupling", 3) as words:
            i, j = (parse_integer(word, 1, count) - 1 for word in words[:2])
            coupling[i, j] = coupling[j, i] = parse_number(words[2])
    return coupling
