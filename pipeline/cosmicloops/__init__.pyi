# The public interface. Editors and type checkers read this file, and so does __init__.py.

from .commands.cusps_of_sweep import cusps as cusps
from .commands.dry_run import dry_run as dry_run
from .commands.inspection import inspect as inspect
from .commands.load_and_report import load as load
from .commands.load_and_report import report as report
from .commands.redraw_stored_loops import stable_loops as stable_loops
from .commands.redraw_stored_loops import sweep_loop as sweep_loop
from .commands.run import run as run
from .commands.status import Status as Status
from .commands.status import status as status
from .commands.submit import Submission as Submission
from .commands.submit import submit as submit
from .commands.tabulation import tabulate as tabulate
from .families.rotations.odd_halves import odd_harmonic_loop as odd_harmonic_loop
from .loopfiles.load_and_save import load_loop as load_loop
from .loopfiles.load_and_save import save_loop as save_loop
from .loops.daughter import Fragment as Fragment
from .loops.interface import AnyLoop as AnyLoop
from .loops.polygon import Polygon as Polygon
from .loops.polygon import polygon_from_points as polygon_from_points
from .loops.polygon import polygon_loop as polygon_loop
from .loops.smooth import Loop as Loop
from .loops.turok_formula import turok_loop as turok_loop
from .loops.verdict import Verdict as Verdict
from .physics.cascade.following import fragment as fragment
from .physics.cascade.history import Cascade as Cascade
from .physics.cascade.history import Join as Join
from .physics.cascade.history import Split as Split
from .physics.crossings import Crossing as Crossing
from .physics.crossings import Findings as Findings
from .physics.crossings import classify as classify
from .physics.crossings import find_crossings as find_crossings
from .physics.cusps import Cusp as Cusp
from .physics.cusps import find_cusps as find_cusps
from .physics.radiation.power import Radiation as Radiation
from .physics.radiation.power import radiation as radiation
from .reporting.inspection import Inspection as Inspection
from .reporting.loop_pictures import animate_loop as animate_loop
from .reporting.loop_pictures import plot_cascade as plot_cascade
from .reporting.loop_pictures import plot_loop as plot_loop
from .reporting.loop_pictures import plot_tangents as plot_tangents
from .study.daughter_table import daughters as daughters
from .support.errors import CosmicLoopsError as CosmicLoopsError
from .support.errors import CosmicLoopsWarning as CosmicLoopsWarning

__version__: str
