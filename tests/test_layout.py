"""The rules that keep the source easy to find one's way in."""

import ast
import re
from graphlib import TopologicalSorter

import grimp

from helpers import ROOT

PACKAGE = ROOT / "pipeline" / "cosmicloops"
TREES = {file.relative_to(PACKAGE).as_posix(): ast.parse(file.read_text()) for file in PACKAGE.rglob("*.py")}
KINDS = {"Loop", "Polygon", "Fragment", "SmoothPiece", "PolygonPiece"}
MAY_ASK_THE_KIND = {
    "search/roots.py: _search": "Curved and straight strings have different searches for crossings,",
    "search/twin_kinks.py: twins_of": "and for twin kinks,",
    "physics/cusp_search.py: cusp_rows_of": "and for cusps,",
    "physics/radiation/null_tangents.py: tracks_of": "and different integrals for their radiation.",
    "physics/cusp_beams.py: beams_of": "Only a polygon's cusps are stand-ins, which may not converge.",
    "search/meetings/null_curves.py: null_curves": "Both are put in one form for the search for meetings.",
    "physics/crossings.py: _mixed_verdicts": "For speed, polygons go to one kernel together,",
    "measures/sampling/direct.py: draw_from_user_family": "and so do smooth loops.",
    "loopfiles/schema.py: keys_of": "Each kind has its own keys in a file,",
    "loopfiles/files.py: save_loop": "and the Tufts form holds only polygons.",
    "loops/daughter.py: _as_first_loop": "Only a straight daughter is exactly a polygon.",
    "reporting/loop_pictures.py: _tangent_curve": "A polygon's tangents are points, joined by arcs.",
    "commands/inspection.py: inspect": "Only a polygon can be perturbed.",
}


def nodes(kind):
    return [(name, node) for name, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, kind)]


def test_no_files_import_each_other():
    """Imports inside functions, and those for type checkers alone, count too."""
    graph = grimp.build_graph("cosmicloops", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(
        TREES
    )  # A circle raises, and is named.


def test_the_kind_of_a_loop_is_asked_only_where_there_is_a_reason():
    asking = {
        f"{file}: {function.name}"
        for file, function in nodes(ast.FunctionDef)
        for call in ast.walk(function)
        if isinstance(call, ast.Call)
        and ast.unparse(call.func) == "isinstance"
        and KINDS & set(re.findall(r"\w+", ast.unparse(call.args[1])))
    }
    assert asking == set(MAY_ASK_THE_KIND)


def test_every_file_says_what_it_holds():
    assert [name for name, tree in TREES.items() if not ast.get_docstring(tree)] == []


def test_the_page_for_developers_names_only_files_that_exist():
    page = (ROOT / "docs" / "development.md").read_text()
    named = set(re.findall(r"`([\w/]+\.py)`", page)) - {"families/slab.py", "measures/quantities/lorentz.py"}
    assert [name for name in named if name not in TREES and not (ROOT / name).exists()] == []
