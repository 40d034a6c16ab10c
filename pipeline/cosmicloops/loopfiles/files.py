"""Saving and loading one loop."""

import json
import re
from typing import Annotated, ClassVar

from cosmicloops.loopfiles.table import read_samples
from cosmicloops.loops.loop import Loop, check_loop
from cosmicloops.support.errors import InputError
from cosmicloops.support.paths import PathLike, as_path, output_file
from cosmicloops.support.settings import Listed, Real, Settings
from cosmicloops.support.textfiles import read_text

Angles = Annotated[tuple[Real, ...], Listed]
Vector = tuple[Real, Real, Real]


class LoopFile(Settings):
    decimal_lists: ClassVar[tuple[str, ...]] = ("theta_a", "phi_a", "theta_b", "phi_b")

    a: tuple[tuple[Vector, Vector], ...] | None = None
    b: tuple[tuple[Vector, Vector], ...] | None = None
    drift: Vector | None = None
    theta_a: Angles = ()
    phi_a: Angles = ()
    tilt: Real | None = None
    theta_b: Angles = ()
    phi_b: Angles = ()

    def build(self) -> Loop:
        fourier_keys = self.model_fields_set & {"a", "b", "drift"}
        if self.a is not None and self.b is not None and fourier_keys == self.model_fields_set:
            return Loop.from_fourier(self.a, self.b, self.drift)
        if self.tilt is not None and not fourier_keys:
            from cosmicloops.loops.odd_harmonic import odd_harmonic_loop

            return odd_harmonic_loop(**self.model_dump(include={"tilt", *self.decimal_lists}))
        raise InputError(
            "Give either a and b, with an optional drift, or theta_a, phi_a, tilt, theta_b and phi_b."
        )


def load_loop(path: PathLike) -> Loop:
    """Read a loop from YAML (angles or Fourier vectors) or from a table of samples of a′ and b′."""
    file = as_path("path", path)
    text = read_text(file, max_megabytes=20)
    has_a_key = re.search(
        rf"""^[\s{{]*["']?({"|".join(LoopFile.model_fields)})["']?\s*:""", text, re.MULTILINE
    )
    settings = LoopFile.read(file) if has_a_key or file.suffix.lower() in (".yaml", ".yml", ".json") else None
    try:
        return settings.build() if settings else Loop.from_samples(*read_samples(text))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def save_loop(loop: Loop, path: PathLike) -> None:
    """Write a loop's Fourier vectors so that `load_loop` reads them back exactly: as YAML, or to .json."""
    check_loop(loop)
    file = output_file(path)
    if file.suffix.lower() == ".json":
        file.write_text(json.dumps({name: getattr(loop, name).tolist() for name in ("a", "b", "drift")}))
        return
    lines = ["# A cosmic string loop. Row n of a half holds the vectors that multiply cos nu and sin nu."]
    for name, half in (("a", loop.a), ("b", loop.b)):
        lines += [f"{name}:", *(f"  - {row}" for row in half.tolist())]
    file.write_text("\n".join([*lines, f"drift: {loop.drift.tolist()}", ""]), encoding="utf-8")
