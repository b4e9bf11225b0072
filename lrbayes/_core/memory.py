"""Refusing work that would not fit in memory."""

import os

from lrbayes._core.errors import ModelError


def memory_limit() -> float:
    """In bytes: LRBAYES_MEMORY_GB, or else half of this machine's memory."""
    given = os.environ.get("LRBAYES_MEMORY_GB")
    if given:
        return 1e9 * float(given)
    try:
        return 0.5 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 8e9


def check_size(needed: float, what: str, remedy: str) -> None:
    """Raise an error if `what` needs more bytes than the limit."""
    limit = memory_limit()
    if needed > limit:
        raise ModelError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and the limit is {limit / 1e9:.3g} GB. "
            f"{remedy}, or raise the limit with the environment variable LRBAYES_MEMORY_GB."
        )
