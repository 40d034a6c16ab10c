"""Replacing a file whole, so that a failure or a kill leaves either the earlier file or the new one.

The new content goes into a *draft* in the same folder, which is then renamed.
"""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cosmicloops.support.busy_files import when_unblocked
from cosmicloops.support.errors import explaining_write_errors
from cosmicloops.support.paths import real_path

PARTIAL = ".partial"


def replace_file(path: Path | str, data: bytes, *, durable: bool = False, shared: bool = False) -> None:
    """Replace one of our own files.

    A `durable` one also outlives a loss of power. A `shared` one may have several writers at once.
    """
    draft = f"{path}.{uuid.uuid4().hex}{PARTIAL}" if shared else f"{path}{PARTIAL}"
    with _replacing(path, draft, durable=durable), open(draft, "wb") as file:
        file.write(data)


@contextmanager
def output_draft(path: Path) -> Iterator[Path]:
    """Give the file to write in place of a user's output, which it replaces if the block succeeds.

    Enter several on one `ExitStack` to replace none of them until all are written.
    """
    with explaining_write_errors(path):
        if path.exists() and not path.is_file():  # A pipe or a device must stay what it is.
            yield path
            return
        target = real_path(path)  # A link must stay a link.
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        # It keeps the ending, which says what format to write.
        draft = target.with_name(f".{uuid.uuid4().hex[:16]}{PARTIAL}{path.suffix[:10]}")
        with _replacing(target, draft, durable=True):
            yield draft
            with suppress(OSError):  # There is no earlier file, or the disk has no modes.
                shutil.copymode(target, draft)


@contextmanager
def _replacing(path: Path | str, draft: Path | str, *, durable: bool) -> Iterator[None]:
    try:
        yield
        if durable:
            with open(draft, "ab") as file:
                os.fsync(file.fileno())
        when_unblocked(os.replace, draft, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise
