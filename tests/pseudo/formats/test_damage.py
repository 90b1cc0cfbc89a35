"""A truncated or mangled file gives a sound result or an InputError, whatever its format."""

import gzip
import re
import string
from contextlib import suppress

import numpy as np
import pseudo_files as files
import pytest
import ultrasoft
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_ks.core.errors import InputError
from fem_ks.pseudo.choice.sources import resolve_pseudopotentials

COARSE = 0.25 * np.arange(21)
SAMPLES = {
    "UPF v2": files.upf_v2(COARSE),
    "UPF v1": files.upf_v1(COARSE),
    "UPF v2, j pairs": files.upf_with_j_pairs(2, COARSE),
    "UPF v1, j pairs, slash last": files.put_slashes_last(files.upf_with_j_pairs(1, COARSE)),
    "UPF v1, ultrasoft": ultrasoft.write_gaussian_upf(1, COARSE),
    "UPF v2, ultrasoft": ultrasoft.write_gaussian_upf(2, COARSE),
    "psp8": files.psp8(COARSE),
    "psp8, spin-orbit": files.psp8(COARSE, spin_orbit=True),
    "pspcod 3": files.HGH_3,
    "pspcod 10": files.HGH_10,
    "CP2K": files.CP2K,
    "CP2K, several": files.CP2K_WITH_CORE.replace("LDA-q4", "LDA") + files.CP2K_SEMICORE,
}
SEMILOCAL = files.upf_semilocal(0.05 * np.arange(101))
JUNK = ["", "0", "-1", "1", "3", "99999999", "1e308", "-1e29", "1e-320", "T", "<", ">", '"', "\n"]
WORDS = st.sampled_from(JUNK) | st.text(string.printable + "Å²٣")


@st.composite
def damage(draw, text):
    """Spoil up to three words, lines or bytes; perhaps pack the result, and perhaps cut it off."""

    def pick(items):
        return draw(st.integers(0, len(items) - 1))

    kinds = draw(st.lists(st.sampled_from(["word", "word", "drop", "copy", "byte"]), max_size=3))
    for kind in kinds:
        words, lines = re.split(r'([\s"]+)', text), text.split("\n")
        if kind == "word":
            words[2 * pick(words[::2])] = draw(WORDS)
            text = "".join(words)
        elif kind != "byte":
            line = pick(lines)
            lines[line : line + 1] = [] if kind == "drop" else [lines[pick(lines)], lines[line]]
            text = "\n".join(lines)
    content = bytearray(draw(st.sampled_from([bytes, bytes, gzip.compress]))(text.encode()))
    for _ in range(kinds.count("byte")):
        content[pick(content)] = draw(st.integers(0, 255))
    return content[: pick(content)] if not kinds or draw(st.integers(0, 4)) == 4 else content


def assert_sound_or_refused(path, content, suffix=""):
    path.write_bytes(content)
    with suppress(InputError):
        pseudo = resolve_pseudopotentials(["Si"], [f"{path}{suffix}", "gth"], "lda").species["Si"]
        assert np.all(np.diff(pseudo.r) > 0)
        core = [] if pseudo.core_density is None else [pseudo.core_density]
        functions = [pseudo.augmentation.functions] if pseudo.augmentation else []
        for table in (
            pseudo.local,
            *core,
            *functions,
            *(channel.projectors for channel in pseudo.channels),
        ):
            assert table.shape[-1] == len(pseudo.r)
            assert np.isfinite(table).all()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "file.dat"


@pytest.mark.parametrize("name", [*SAMPLES, "semilocal"])
def test_the_samples_start_out_sound(read, name):
    assert read(SAMPLES.get(name, SEMILOCAL), symbol="Si").z_valence == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
@settings(derandomize=True, deadline=10_000, max_examples=100)
@given(st.data(), st.sampled_from(["", ":q4"]))
def test_no_damage_ends_in_a_traceback(path, name, data, suffix):
    assert_sound_or_refused(path, data.draw(damage(SAMPLES[name])), suffix)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=30_000, max_examples=25)  # Reading one solves an atom.
@given(damage(SEMILOCAL))
def test_nor_does_damage_to_semilocal_potentials(path, content):
    assert_sound_or_refused(path, content)


@pytest.mark.parametrize("piece", ['<PP_A "', "<PP_R>", "<PP_R/>", "<PP_" + "A" * 99, "<!--", "1 "])
def test_a_long_run_of_one_piece_is_soon_refused(read, piece):
    # With time quadratic in the length, this would take many minutes.
    with pytest.raises(InputError):
        read("<PP_HEADER>\n" + piece * 50_000)
