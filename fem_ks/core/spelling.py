"""Help with a misspelt name."""

from collections.abc import Iterable

_MOST_LISTED = 40


def suggest(name: str, known: Iterable[str]) -> str:
    """Give the end of a message about an unknown name: the nearest known one, else all.

    It is empty if none is near and there are too many to list.
    """
    import difflib

    spellings = {each.lower(): each for each in sorted(known)}
    typed = name[:100].lower()
    nearest = [each for each in (typed, typed.replace("0", "o")) if each in spellings]  # as in H20
    nearest = nearest or [each for each in spellings if each.startswith(typed)]
    nearest = nearest or difflib.get_close_matches(typed, spellings, n=1)
    if nearest:
        return f"did you mean {spellings[nearest[0]]}?"
    return f"choose from {', '.join(spellings.values())}" if len(spellings) <= _MOST_LISTED else ""
