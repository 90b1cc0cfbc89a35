"""Help with a misspelt name."""

from collections.abc import Iterable


def suggest(name: str, known: Iterable[str]) -> str:
    """Give the end of a message about an unknown name: the nearest known one, else all."""
    import difflib

    known = sorted(known)
    nearest = [each for each in known if each.startswith(name)]
    nearest = nearest or difflib.get_close_matches(name.lower(), known, n=1)
    return f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(known)}"
