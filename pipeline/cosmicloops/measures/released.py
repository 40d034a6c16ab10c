"""The variables of each built-in measure in stores of formats 1 to 3.

Those stores do not record which variables they have, so `RELEASED_COLUMNS` must never change. It lists each
measure's variables in the order in which they enter the measure's checksum.
"""

from collections.abc import Iterable


def _of_daughters(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"daughter_{name}" for name in names)


_DAUGHTER_BASICS = "loop length velocity_x velocity_y velocity_z kinks segments cusps generation birth stable"
_CASCADE = ("n_daughters", "depth", "largest_share", "near_cutoff_share", "cascade_decided")
_RADIATION = ("gamma", "gamma_error", "rocket_fraction")
_AXES = ("axis_long", "axis_middle", "axis_short")
_SHAPE = ("angular_momentum", *_AXES, "angular_momentum_x", "angular_momentum_y", "angular_momentum_z")
# A *life* is a loop's evaporation, and a *stage* is the point at which a given share of its mass has gone.
_OF_A_LIFE = (
    "status span gamma_at_birth gamma_at_end shed recoil steady_gamma radiated first_crossing mismatch"
)
_OF_A_STAGE = "gamma time crossed shed cusps sharpest_bend spectrum wiggles"
_LIFE = tuple(f"life_{name}" for name in _OF_A_LIFE.split())
_STAGES = tuple(f"life_{name}_by_stage_sum" for name in _OF_A_STAGE.split())

RELEASED_COLUMNS: dict[str, tuple[str, ...]] = {
    "background": ("spectrum_for_daughters", "spectrum_for_cascades"),
    "background_stages": ("life_spectrum_for_daughters", "life_spectrum_for_cascades"),
    "cusps": ("n_cusps", "cusps_complete"),
    "daughter_evaporation": _of_daughters(_LIFE),
    "daughter_radiation": _of_daughters(_RADIATION),
    "daughter_shape": _of_daughters(_SHAPE),
    "daughter_spectrum": ("daughter_spectrum_sum",),
    "daughter_stages": _of_daughters(_STAGES),
    "daughters": _of_daughters(_DAUGHTER_BASICS.split()),
    "evaporation": (*_LIFE, *_STAGES, "life_spectrum_for_stable"),
    "fragments": (*_CASCADE, "length_counts", "speed_counts", "kinks_counts"),
    "joins": ("n_joins",),
    "radiation": (*_RADIATION, "spectrum_sum"),
    "shape": _SHAPE,
}
# These are the measures that version 0.2 had. The names of later measures were not reserved then, so a user's
# own quantities may already have those names.
FIRST_MEASURES = ("cusps", "daughters", "fragments", "radiation")
