"""Checks of the arguments that many public calls share. Each turns a slip into an error with its remedy."""

import os

from lrbayes._errors import ModelError


def check_path(name: str, value: object) -> None:
    """Require a file's name."""
    if not isinstance(value, str | os.PathLike):
        raise ModelError(f"{name} must be a file's name, as text or a Path, not a {type(value).__name__}.")
