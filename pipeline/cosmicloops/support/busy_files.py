"""Renaming and removing files that another program may have open."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, *[1.0] * 9)  # in seconds, about ten in all


def when_unblocked(change: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Windows refuses to rename, replace or remove a file while a reader or a virus scanner has it open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return change(*arguments, **options)
        time.sleep(pause)
    return change(*arguments, **options)
