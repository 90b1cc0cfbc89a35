import json

import pytest

from fem_ks.core.errors import InputError
from fem_ks.radial.configuration import find_ground_state, format_configuration, parse_configuration


@pytest.mark.parametrize(
    ("symbol", "charge", "expected"),
    [
        ("He", 0, "1s2"),
        ("cr", 0, "[Ar] 3d5 4s1"),
        ("Fe", 3, "[Ar] 3d5"),
        ("Gd", 3, "[Xe] 4f7"),
        ("Nd", 3, "[Xe] 4f3"),
        ("Pb", 4, "[Xe] 4f14 5d10"),
        ("U", 91, "1s1"),
        ("O", -1.5, "[He] 2s2 2p5.5"),
        ("Cu", -1, "[Ar] 3d10 4s2"),
    ],
)
def test_ground_states_of_atoms_and_ions(symbol, charge, expected):
    assert format_configuration(find_ground_state(symbol, charge)) == expected


def test_all_ground_states_are_nists(data_dir):
    atoms = json.loads((data_dir / "atoms_lda.json").read_text())["atoms"]
    assert len(atoms) == 92
    for atom in atoms:
        ours = [(s.n, s.l, s.occupation) for s in find_ground_state(atom["symbol"])]
        assert ours == [(o["n"], o["l"], o["occupation"]) for o in atom["orbitals"]]


def test_text_is_understood_and_written_back():
    shells = parse_configuration("[he]3s0 2P3/0.5, 2s1.25")
    assert format_configuration(shells) == "[He] 2s1.25 2p3/0.5 3s0"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2p7", "at most 6"),
        ("2p4/0", "3 of each spin"),
        ("1d1", "l must be below n"),
        ("0s1", "l must be below n"),
        ("[Ne] 2p1", "2p twice"),
        ("[Fe] 4s2", "neither a shell"),
        ("2s-1", "neither a shell"),
        ("99s1", "out of range"),
        (" ", "empty"),
    ],
)
def test_impossible_configurations_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_configuration(text)
