"""The ``pseudo`` option as Python gives it, turned into the texts that ``--pseudo`` takes."""

import hashlib
import os
import re
from collections.abc import Iterable, Mapping

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.core.text import located, parse_element
from fem_ks.pseudo.data import Pseudopotential

_LABEL = re.compile(r"\w+=<Pseudopotential .*>", re.DOTALL)


class ObjectSource(str):
    """A label that carries a Pseudopotential along.

    Settings are compared, and are written as JSON into results, checkpoints and trajectories. To
    all of those this is plain text, which differs whenever the potential does.
    """

    pseudo: Pseudopotential


def list_sources(option: object) -> tuple[str, ...]:
    """Take one source, several, or a mapping from elements to sources.

    A source is a name, a path or a Pseudopotential.
    """
    if isinstance(option, Mapping):
        return tuple(_spell(source, str(element)) for element, source in option.items())
    if isinstance(option, Iterable) and not isinstance(option, str):
        return tuple(map(_spell, option))
    return (_spell(option),)


def refuse_bare_label(text: str) -> None:
    """Explain a label that was read back from a file, and so has lost its object."""
    if _LABEL.fullmatch(text):
        raise InputError(
            f"pseudo: {text} only records an object that an earlier run was given from Python; "
            "give that object again, or the table or file that it came from"
        )


def _spell(source: object, element: str | None = None) -> str:
    if isinstance(source, Pseudopotential):
        with located("pseudo"):
            if element is not None and parse_element(element) != source.symbol:
                raise InputError(f"the Pseudopotential given for {element} is for {source.symbol}")
        origin = f"from {source.source} " if source.source else ""
        label = ObjectSource(f"{source.symbol}=<Pseudopotential {origin}{_digest(source)}>")
        label.pseudo = source
        return label
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "pseudo takes names of tables, paths and Pseudopotential objects, not a value of type "
            f"{type(source).__name__}"
        )
    text = source if isinstance(source, str) else os.fsdecode(source)
    return text if element is None else f"{element}={text}"


def _digest(pseudo: Pseudopotential) -> str:
    tables = [pseudo.r, pseudo.local, *(c.projectors for c in pseudo.channels)]
    tables += [channel.coupling for channel in pseudo.channels]
    tables += [] if pseudo.core_density is None else [pseudo.core_density]
    rest = (float(pseudo.z_valence), pseudo.xc, pseudo.shells, [c.l for c in pseudo.channels])
    for channel in pseudo.j_channels:
        tables += [np.array([channel.l, channel.j]), channel.projectors, channel.coupling]
    tables += [pseudo.augmentation.functions] if pseudo.augmentation else []
    content = repr(rest).encode() + b"".join(np.asarray(table).tobytes() for table in tables)
    return hashlib.sha256(content).hexdigest()[:12]
