"""Quantum ESPRESSO's Unified Pseudopotential Format. Its energies are in Rydberg."""

import numpy as np

from fem_ks.core.errors import InputError
from fem_ks.core.text import parse_element, parse_integer, parse_number
from fem_ks.pseudo.data import Pseudopotential
from fem_ks.pseudo.functionals import translate_espresso
from fem_ks.pseudo.markup import Document, parse_flag
from fem_ks.pseudo.shells import number_shells, read_oncv_occupations
from fem_ks.pseudo.tables import check_grid, finish_tables, group_channels


def find_upf_element(text: str) -> str:
    """The element of a UPF file, from its header alone."""
    return Document(text).find("PP_HEADER").get("element", parse_element)


def parse_upf(text: str) -> Pseudopotential:
    """Read a norm-conserving UPF file."""
    document = Document(text)
    header = document.find("PP_HEADER")
    if header.get("pseudo_type", str) not in ("NC", "SL") or header.get("has_so", parse_flag):
        raise InputError("only scalar norm-conserving files can be read")
    document.check_complete()
    symbol, z = header.get("element", parse_element), header.get("z_valence", parse_number)
    r = document.find("PP_R").read_numbers(header.get("mesh_size", parse_integer))
    check_grid(r)
    betas = document.find_all("PP_BETA")
    n = len(betas)
    channels = ()
    if n:
        r_beta = np.array([tag.read_numbers(len(r)) for tag in betas])
        ls = [tag.get("angular_momentum", parse_integer) for tag in betas]
        coupling = document.find("PP_DIJ").read_numbers(n * n).reshape(n, n) / 2
        channels = group_channels(r, ls, r_beta, coupling)
    has_core = header.get("core_correction", parse_flag)
    occupations = [
        (tag.get("l", parse_integer), tag.get("occupation", parse_number))
        for tag in document.find_all("PP_CHI")
    ]
    return finish_tables(
        Pseudopotential(
            symbol,
            z,
            r,
            document.find("PP_LOCAL").read_numbers(len(r)) / 2,
            channels,
            document.find("PP_NLCC").read_numbers(len(r)) if has_core else None,
            translate_espresso(header.get("functional", str)),
            number_shells(symbol, z, occupations or read_oncv_occupations(text)),
        )
    )
