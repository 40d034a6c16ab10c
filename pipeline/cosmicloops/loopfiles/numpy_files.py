"""The arrays of a .npy or .npz file."""

import zipfile
from pathlib import Path

import numpy as np

from cosmicloops.support.errors import InputError

_SIGNATURES = (b"\x93NUMPY", b"PK\x03\x04")
_SAVE_AGAIN = "Save arrays of real numbers with numpy.save or numpy.savez, or save a spreadsheet as CSV."


def is_numpy(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(6).startswith(_SIGNATURES)
    except OSError:
        return False


def read_numpy(path: Path, *, max_megabytes: int) -> np.ndarray | dict[str, np.ndarray]:
    """The one array of a .npy file, or those of a .npz file by name. Nothing is unpickled."""
    try:
        if _unpacked_size(path) > max_megabytes * 10**6:
            raise InputError(f"It is larger than the limit of {max_megabytes} MB. Check the path.")
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return _real(content)
            return {name: _real(content[name]) for name in content}
    except InputError:
        raise
    except Exception:  # A damaged header makes numpy, zipfile or Python's parser raise almost anything.
        raise InputError(f"It is damaged, or holds Python objects. {_SAVE_AGAIN}") from None


def _unpacked_size(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _real(array: object) -> np.ndarray:
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "iuf":
        raise InputError(f"It holds something other than arrays of real numbers. {_SAVE_AGAIN}")
    return array.astype(float)
