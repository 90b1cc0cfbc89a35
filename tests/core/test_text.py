"""Decoding files, and reading numbers."""

import bz2
import gzip
import lzma

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_ks.core import text
from fem_ks.core.errors import InputError
from fem_ks.core.text import Lines, parse_number, parse_numbers, read_text

SAMPLE = "3\nwater, in Å\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_encodings(tmp_path, pack, newline, encoding):
    (tmp_path / "file").write_bytes(pack(SAMPLE.replace("\n", newline).encode(encoding)))
    assert read_text(tmp_path / "file") == SAMPLE


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_letter_at_the_end_of_a_long_file(tmp_path, encoding):
    content = "H 0 0 0\n" * 50_000 + "“€5” größe"
    (tmp_path / "file.gz").write_bytes(content.encode(encoding))  # and unpacked by a browser
    assert read_text(tmp_path / "file.gz") == content


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"some text", mtime=0)[:-5], "cut off"),
        (b"BZh9 and nothing of the kind", "damaged"),
        (b"\x89HDF\r\n\x1a\n\0\0\0", "not a text file"),
        (gzip.compress(b"1" * 2000, mtime=0), "larger than the limit"),
    ],
)
def test_unreadable_files(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 1000)
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=f"file: .*{cause}"):
        read_text(tmp_path / "file")


def test_missing_file_and_folder(tmp_path):
    for path in (tmp_path / "nothing", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            read_text(path)


def test_fortran_numbers():
    words = "1.0D-05 1.0d+2 1.0-100 -2.5+101 .5 3. 7"
    assert parse_numbers(words).tolist() == [1e-5, 100, 1e-100, -2.5e101, 0.5, 3, 7]


def test_mathematicas_numbers():
    assert parse_numbers("1.2*^-6 -3.*^2").tolist() == [1.2e-6, -300]


@pytest.mark.parametrize("word", ["inf", "NaN", "1e999", "1_0", "****", "1.0-2.0", "1.0E", "1,5"])
def test_what_is_not_a_number(word):
    with pytest.raises(InputError, match="value 2: .* not a finite number"):
        parse_numbers(f"1.0 {word} 2.0")


@settings(derandomize=True)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from("eEdD"))
def test_every_float_comes_back(value, letter):
    word = f"{value:.17e}".replace("e", letter)
    assert parse_number(word) == parse_numbers(word)[0] == value


def test_lines_name_the_place():
    lines = Lines("1 2\n\n3 x\n", first_line=10)
    with pytest.raises(InputError, match=r"line 12 \(a table\): 'x'"):
        lines.take_table("a table", 2, 2)
    with pytest.raises(InputError, match="ends before the rest"):
        lines.skip("the rest")
