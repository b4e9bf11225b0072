"""Numbers and lists as they stand in a sentence."""

from collections.abc import Sequence


def counted(number: int, noun: str) -> str:
    """As in "1 table" and "1,200 tables"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def joined(phrases: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(phrases) == 1:
        return phrases[0]
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"
