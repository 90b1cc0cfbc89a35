"""What ``--pseudo`` means: from tables, folders and files to one pseudopotential per element."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from fem_ks.core.errors import InputError
from fem_ks.core.text import located, parse_element
from fem_ks.pseudo.choice.automatic import AUTO, choose_automatically, takes_zora
from fem_ks.pseudo.choice.built_in import (
    FITTING_GTH,
    is_table,
    load_fitting_gth,
    load_gth,
    split_table_name,
)
from fem_ks.pseudo.choice.given import ObjectSource, list_sources, refuse_bare_label
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.formats.functionals import GTH_FUNCTIONALS, is_lda_or_gga, is_same, suits_gth
from fem_ks.pseudo.formats.read import FORMATS, identify_file, read_pseudopotential, split_valence
from fem_ks.pseudo.transforms.model_core import WITH_CORE
from fem_ks.xc.functional import Functional
from fem_ks.xc.names import find_parts

_ALL_ELECTRON = "all-electron"
_KEYWORDS = (AUTO, FITTING_GTH, *GTH_FUNCTIONALS, _ALL_ELECTRON)

type _Source = str | Path | Pseudopotential  # A str is a keyword, perhaps with a valence.


@dataclass(frozen=True)
class PseudoChoice:
    """The pseudopotentials and the functional of a calculation.

    Attributes:
        species: The pseudopotential of each element; None where it is all-electron.
        xc: The functional's canonical name.
        warnings: What the user should know about the choice and about the files.
        with_zora: The all-electron elements that have ZORA unasked.
    """

    species: dict[str, Pseudopotential | None]
    xc: str
    warnings: tuple[str, ...] = ()
    with_zora: tuple[str, ...] = ()


def resolve_pseudopotentials(
    symbols: Iterable[str],
    sources: Sequence[str | Path] = (),
    xc: str | None = None,
    dispersion: str | None = None,
    default: str = AUTO,
) -> PseudoChoice:
    """Choose a pseudopotential for each element, and the functional. Not collective.

    An element takes the first of these that has it: an ``El=SOURCE``, an object or a file; the
    folders, in the order given; a keyword. That last one is the default unless a
    folder is given, so that an element missing from a folder is an error.

    Args:
        symbols: The chemical symbols of the atoms; repeats do no harm.
        sources: The values of ``--pseudo``.
        xc: The functional asked for. Default: that of the pseudopotentials, else ``pbe``.
        dispersion: The correction that goes with it.
        default: The keyword that ``auto``, and no source at all, stand for.
    """
    if xc is not None:
        xc = Functional(find_parts(xc, 3, dispersion)).name
    warnings: list[str] = []
    assigned = _assign_sources(list(dict.fromkeys(symbols)), list_sources(sources), warnings)
    assigned = {symbol: default if each == AUTO else each for symbol, each in assigned.items()}

    species: dict[str, Pseudopotential | None] = dict.fromkeys(assigned)
    fitting: dict[str, int | None] = {}  # These wait for the functional, which the others decide.
    for symbol, source in assigned.items():
        if isinstance(source, Pseudopotential):
            species[symbol] = source
        elif isinstance(source, Path):
            species[symbol] = read_pseudopotential(source, symbol, xc)
        elif is_table(source):
            species[symbol] = load_gth(symbol, source)
        elif source not in (AUTO, _ALL_ELECTRON):
            fitting[symbol] = split_table_name(source)[1]
    xc = xc or _find_own_functional([pseudo for pseudo in species.values() if pseudo])
    species |= {symbol: load_fitting_gth(symbol, xc, q) for symbol, q in fitting.items()}
    functional = Functional(find_parts(xc, 3, dispersion))
    automatic = [symbol for symbol, source in assigned.items() if source == AUTO]
    species |= {symbol: choose_automatically(symbol, functional) for symbol in automatic}

    for pseudo in filter(None, species.values()):
        warnings += [*pseudo.warnings, *warn_about_functional(pseudo, xc)]
    with_zora = sorted(symbol for symbol in automatic if takes_zora(symbol, functional))
    return PseudoChoice(species, xc, tuple(warnings), tuple(with_zora))


def is_keyword(source: str) -> bool:
    """Whether a value of ``--pseudo`` is a table or the like, for all elements."""
    return split_table_name(source)[0] in _KEYWORDS


def warn_about_functional(pseudo: Pseudopotential, xc: str) -> list[str]:
    """A warning, unless the pseudopotential was made with the functional ``xc``."""
    name = f"the pseudopotential of {pseudo.symbol} ({pseudo.source})"
    if pseudo.xc is None:
        return [f"{name} names no functional that fem-ks knows; it is used with {xc}"]
    if (suits_gth if is_table(pseudo.source.removesuffix(WITH_CORE)) else is_same)(pseudo.xc, xc):
        return []
    return [f"{name} was made with the functional {pseudo.xc}, but is used with {xc}"]


def _find_own_functional(pseudos: list[Pseudopotential]) -> str:
    """The functional that most of the pseudopotentials were made with; the first, in a tie.

    A hybrid or a meta-GGA, which costs far more, is taken only if there is no other.
    """
    known = [pseudo.xc for pseudo in pseudos if pseudo.xc]
    if pseudos and not known:
        raise InputError(
            f"{pseudos[0].source}: names no functional that fem-ks knows; give one with --xc"
        )
    known = [xc for xc in known if is_lda_or_gga(xc)] or known
    return max(known, key=known.count, default="pbe")


def _assign_sources(
    elements: list[str], sources: Sequence[str], warnings: list[str]
) -> dict[str, _Source]:
    """Give each element a keyword, a file or an object."""
    named: dict[str, _Source] = {}
    texts: dict[str, str] = {}
    files: list[tuple[Path, set[str]]] = []
    folders: list[_Folder] = []
    keywords: list[str] = []
    for text in dict.fromkeys(sources):
        symbol, source = _parse_source(text)
        if symbol in named:
            raise InputError(f"--pseudo is given twice for {symbol}: {texts[symbol]} and {text}")
        if symbol:
            named[symbol], texts[symbol] = source, text
        elif not isinstance(source, Path):
            keywords.append(str(source))
        elif source.is_dir():
            folders.append(_Folder(source))
        else:
            files.append((source, identify_file(source)[1]))
    if len(set(keywords)) > 1:
        raise InputError(
            f"--pseudo {keywords[0]} and --pseudo {keywords[1]} both apply to every element; "
            f"name the element, as in --pseudo {elements[0]}={keywords[1]}"
        )
    unused = [text for symbol, text in texts.items() if symbol not in elements]
    unused += [str(path) for path, held in files if held.isdisjoint(elements)]
    warnings += [f"--pseudo {text} is not used: the structure has no such atom" for text in unused]

    assigned: dict[str, _Source] = {}
    for symbol in elements:
        own = [path for path, held in files if symbol in held]
        if symbol in named:
            source = named[symbol]
            if isinstance(source, Path) and source.is_dir():
                source = _search([_Folder(source)], symbol, None, warnings)
        elif own:
            source = _take_only(own, symbol)
        elif folders or keywords:
            source = _search(folders, symbol, keywords[0] if keywords else None, warnings)
        else:
            source = AUTO
            if files:
                warnings.append(f"no --pseudo file is for {symbol}, which takes the default")
        assigned[symbol] = source
    return assigned


def _parse_source(text: str) -> tuple[str | None, _Source]:
    """Split one value of --pseudo into the element it names, if any, and the source."""
    if isinstance(text, ObjectSource):
        return text.pseudo.symbol, text.pseudo
    refuse_bare_label(text)
    symbol = None
    match = re.fullmatch(r"\s*([A-Za-z]{1,3})\s*=\s*(.*)", text)
    if match and not os.path.exists(text):
        with located(f"--pseudo {text}"):
            symbol, text = parse_element(match[1]), match[2]
    keyword, valence = split_table_name(text)
    if keyword in _KEYWORDS and valence is None:
        return symbol, keyword
    if keyword in (FITTING_GTH, *GTH_FUNCTIONALS):
        return symbol, f"{keyword}-q{valence}"
    # The shell leaves the ~ of El=~/file alone.
    path = Path.home() / text[2:] if text.startswith("~/") else Path(text)
    if not text or not os.path.exists(split_valence(path)[0]):
        raise InputError(
            f"--pseudo: {text!r} is no file or folder, nor one of {', '.join(_KEYWORDS)}"
        )
    return symbol, path


def _take_only(paths: list[Path], symbol: str) -> Path:
    if len(paths) > 1:
        raise InputError(
            f"{len(paths)} files are for {symbol}: {', '.join(map(str, paths))}; "
            f"choose one with --pseudo {symbol}=FILE"
        )
    return paths[0]


class _Folder:
    """The pseudopotential files of a folder, by element and format."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: dict[tuple[str, str], list[Path]] = {}
        self.faults: dict[str, str] = {}
        try:
            entries = sorted(e for e in path.iterdir() if e.is_file() or not e.exists())
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror})") from None
        for entry in entries:
            if entry.name.startswith(".") or entry.name.endswith("~"):
                continue
            try:
                kind, symbols = identify_file(entry)
            except InputError as error:
                self.faults[entry.name] = str(error)
                continue
            for symbol in symbols:
                self.files.setdefault((symbol, kind), []).append(entry)

    def find(self, symbol: str) -> Path | None:
        """The element's file, in the most preferred format that has one."""
        paths = next(filter(None, (self.files.get((symbol, kind)) for kind in FORMATS)), None)
        return _take_only(paths, symbol) if paths else None

    def list_faults(self, symbol: str) -> list[str]:
        """What is wrong with the unreadable files that are named like the element's own."""
        own = re.compile(rf"[\d_]*{symbol}[._-].*(upf|psp8|hgh|gth)(\.gz)?", re.IGNORECASE)
        return [fault for name, fault in self.faults.items() if own.fullmatch(name)]


def _search(
    folders: list[_Folder], symbol: str, fallback: str | None, warnings: list[str]
) -> str | Path:
    for folder in folders:
        path, faults = folder.find(symbol), folder.list_faults(symbol)
        if path:
            warnings += [f"passed over {fault}" for fault in faults]
            return path
        if faults:
            raise InputError(faults[0])
    if fallback is None:
        raise InputError(
            f"no pseudopotential for {symbol} in {', '.join(str(f.path) for f in folders)}; "
            f"add one, or give --pseudo {symbol}=FILE or --pseudo {symbol}=auto"
        )
    return fallback
