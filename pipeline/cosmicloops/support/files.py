"""Reading and writing files, so that no editor, spreadsheet or killed process can spoil them.

To write a file, we put the new content into a *draft* in the same folder, and then rename the draft.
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

if TYPE_CHECKING:  # The kernels import this file, and pandas is slow to load.
    import pandas as pd

Result = TypeVar("Result")
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, *[1.0] * 9)  # seconds between attempts, about ten in all

PARTIAL = ".partial"  # in the name of every draft

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Word processors and web pages have their own spaces and minus signs, and they add invisible marks.
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None})

# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def when_unblocked(change: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
    """Call `change` with these arguments, and keep trying for about ten seconds if permission is denied.

    Windows refuses to rename, replace or remove a file while a reader or a virus scanner has it open.
    """
    for pause in _PAUSES:
        with suppress(PermissionError):
            return change(*arguments, **options)
        time.sleep(pause)
    return change(*arguments, **options)


def replace_file(path: Path | str, data: bytes, *, durable: bool = False, shared: bool = False) -> None:
    """Replace the content of one of our own files, in a single step.

    If `durable` is true, the content also survives a loss of power. If `shared` is true, several processes
    may write the file at once.
    """
    draft = f"{path}.{uuid.uuid4().hex}{PARTIAL}" if shared else f"{path}{PARTIAL}"
    with _replacing(path, draft, durable=durable), open(draft, "wb") as file:
        file.write(data)


@contextmanager
def output_draft(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. If the block succeeds, that file replaces the user's `path`.

    Enter several of these on one `ExitStack` to replace no file until all are written.
    """
    with explaining_write_errors(path):
        if path.exists() and not path.is_file():  # A pipe or a device must stay what it is.
            yield path
            return
        target = real_path(path)  # A link must stay a link.
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        # The draft keeps the suffix, which says what format to write.
        draft = target.with_name(f".{uuid.uuid4().hex[:16]}{PARTIAL}{path.suffix[:10]}")
        with _replacing(target, draft, durable=True):
            yield draft
            with suppress(OSError):  # There is no earlier file, or the disk has no modes.
                shutil.copymode(target, draft)


@contextmanager
def _replacing(path: Path | str, draft: Path | str, *, durable: bool) -> Iterator[None]:
    """Rename `draft` to `path` if the block succeeds, and remove the draft if anything fails."""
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


def read_text(path: Path, *, max_megabytes: int) -> str:
    """Return a file's text, with plain newlines.

    Bytes that are not UTF-8 become U+FFFD. That character is harmless in a comment, and no number or key
    matches it.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_megabytes * 10**6 + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > max_megabytes * 10**6:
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
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def with_inert_text(table: "pd.DataFrame") -> "pd.DataFrame":
    """Return the table with an apostrophe before any text that a spreadsheet would run as a formula.

    An apostrophe is the usual way to tell a spreadsheet that a cell is text.
    """

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    text_columns = [name for name in table if table[name].dtype.kind not in "biufc"]
    return table.assign(**{name: table[name].map(inert) for name in text_columns})
