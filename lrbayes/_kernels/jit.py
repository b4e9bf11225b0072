"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# NaN marks a hole and infinities mark open intervals, so the flags that assume them away stay off.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp", "nsz"}}


def kernel(function: Callable[..., Any], **options: bool) -> Any:
    """Compile on first use, release the GIL, and cache the code if any cache folder is writable."""
    try:
        return numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
