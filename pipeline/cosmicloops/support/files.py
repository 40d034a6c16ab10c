"""Reading text files in any common encoding, and writing files atomically.

To write a file, we put the new content into a temporary file in the same folder, called a *draft*, and then
rename the draft. A process that is killed therefore never leaves the file half-written.
"""

import codecs
import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from cosmicloops.support.errors import InputError, explaining_write_errors
from cosmicloops.support.paths import real_path

if TYPE_CHECKING:  # Loading pandas is slow, and would delay every process that imports a kernel.
    import pandas as pd

Result = TypeVar("Result")
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, *[1.0] * 9)  # seconds between attempts, about 10 s in total

PARTIAL = ".partial"  # This marker is in the name of every draft.

# UTF-32 is tested first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Text from word processors and web pages may have non-breaking spaces, typographic minus signs and invisible
# characters. This table replaces or removes them.
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None})

# These are the values of numpy's `dtype.kind` for booleans, integers, floats and complex numbers.
NUMERIC_DTYPE_KINDS = "biufc"
# A file that has this text is one of ours, so it is safe to overwrite.
MARK = "Written by cosmicloops"

# A spreadsheet treats a cell as a formula if it begins with one of these characters.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def retry_if_denied(operation: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Call `operation` with these arguments, and retry for about ten seconds if permission is denied.

    Windows refuses to rename, replace or remove a file while a reader or a virus scanner has it open.
    """
    for pause in _PAUSES:
        with suppress(PermissionError):
            return operation(*arguments, **options)
        time.sleep(pause)
    return operation(*arguments, **options)


def replace_file(path: Path | str, data: bytes, *, durable: bool = False, shared: bool = False) -> None:
    """Atomically replace the content of a file that this package manages.

    If `durable` is true, the content is flushed to disk, so that it survives a loss of power. If `shared` is
    true, the draft gets a unique name, so that several processes may write the file at once.
    """
    draft = f"{path}.{uuid.uuid4().hex}{PARTIAL}" if shared else f"{path}{PARTIAL}"
    with _replacing(path, draft, durable=durable), open(draft, "wb") as file:
        file.write(data)


@contextmanager
def output_draft(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. If the block succeeds, that file replaces the user's `path`.

    If several of these are entered on one `ExitStack`, no file is replaced until all have been written.
    """
    with explaining_write_errors(path):
        if path.exists() and not path.is_file():  # A pipe or a device is written directly, and not replaced.
            yield path
            return
        target = real_path(path)  # If `path` is a symbolic link, replace its target and keep the link.
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        # The draft keeps the suffix, which says what format to write. Both slices keep its name short.
        draft = target.with_name(f".{uuid.uuid4().hex[:16]}{PARTIAL}{path.suffix[:10]}")
        with _replacing(target, draft, durable=True):
            yield draft
            # There may be no earlier file, or the file system may not support permissions.
            with suppress(OSError):
                shutil.copymode(target, draft)


@contextmanager
def _replacing(path: Path | str, draft: Path | str, *, durable: bool) -> Iterator[None]:
    """Rename `draft` to `path` if the block succeeds, and remove the draft if anything fails."""
    try:
        yield
        if durable:
            with open(draft, "ab") as file:
                os.fsync(file.fileno())
        retry_if_denied(os.replace, draft, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise


def read_text(path: Path, *, max_megabytes: int) -> str:
    """Return a file's text, with every line ending converted to a newline character.

    Bytes that cannot be decoded become U+FFFD, the replacement character. That character is harmless in a
    comment, and cannot be mistaken for part of a number or a key.
    """
    max_bytes = max_megabytes * 10**6
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)  # The extra byte shows whether the file is too large.
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_megabytes} MB. Check the path.")
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text.translate(_LOOKALIKES).replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    """Guess the encoding of a file from its first bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 writes an ASCII character as two bytes, one of which is zero. The zero shows the byte order.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def escape_formulas(table: "pd.DataFrame") -> "pd.DataFrame":
    """Return the table with an apostrophe before any text that a spreadsheet would run as a formula.

    An apostrophe is the usual way to tell a spreadsheet that a cell is text.
    """

    def escaped(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    text_columns = [name for name in table if table[name].dtype.kind not in NUMERIC_DTYPE_KINDS]
    return table.assign(**{name: table[name].map(escaped) for name in text_columns})
