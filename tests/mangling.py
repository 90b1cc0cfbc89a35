"""Damaged copies of a text, the same ones each time, for the readers' property tests."""

import re
from random import Random

NOISE = [*"\n\n\t ,.-*$#!%=():019xHé", "1e400", "1e300", "99999999", "nan", "-1", "END", "\0", "²"]


def mangle(text, random):
    """Cut, drop, repeat or overwrite a few letters, words or lines."""
    for _ in range(random.randint(1, 3)):
        pieces = re.findall(random.choice([r"(?s).", r"\S+|\s+", r".*\n?"]), text) or [""]
        i, j = random.randrange(len(pieces)), random.randrange(len(pieces))
        new = random.choice([[], [random.choice(NOISE)], [pieces[j]], [pieces[i]] * 2])
        text = "".join(pieces[:i] + new + pieces[i + 1 :])
    return text


def list_damaged(text, seed, count=400):
    """The text cut off at every place, and ``count`` mangled copies."""
    random = Random(seed)
    return [text[:end] for end in range(len(text))] + [mangle(text, random) for _ in range(count)]
