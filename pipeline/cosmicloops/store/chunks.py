"""Chunk files in the form that we write them.

They are ordinary Zarr chunks. zarr itself takes a millisecond or two for each, which would limit a
driver to a few hundred cores, so workers compress them and the driver only moves bytes.
"""

import os
from pathlib import Path

import numpy as np
from numcodecs import Zstd

from cosmicloops.support.renaming import when_unblocked

# A Zstandard frame says for itself that it has a checksum, and every decoder then checks it. The
# metadata must not say so too: TensorStore and older numcodecs reject that setting.
COMPRESSOR = {"id": "zstd", "level": 3}
_CODEC = Zstd(level=3, checksum=True)
PARTIAL = ".partial"

# What zarr and its codecs raise for a file that is missing, cut short or garbled.
UNREADABLE = (FileNotFoundError, ValueError, RuntimeError, KeyError, TypeError, EOFError, MemoryError)


def encode(values: np.ndarray) -> bytes:
    return _CODEC.encode(np.ascontiguousarray(values).reshape(-1).view(np.uint8))


def decode(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """A read-only array. Raises one of UNREADABLE if the bytes are not a whole chunk of this shape."""
    return np.frombuffer(_CODEC.decode(data), dtype).reshape(shape)


def replace_file(path: Path | str, data: bytes, *, durable: bool = False) -> None:
    """Readers see the old file or the new one. A durable one also outlives a loss of power."""
    draft = f"{path}{PARTIAL}"
    with open(draft, "wb") as file:
        file.write(data)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    when_unblocked(os.replace, draft, path)
