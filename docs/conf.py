"""Sphinx's settings. `make docs` builds from a copy of this folder, as the tutorials write files."""

import os
import re

import cosmicloops

os.environ["DASK_LOGGING__DISTRIBUTED"] = "warning"  # Under Sphinx, a cluster would log its every step.

project, release = "cosmicloops", cosmicloops.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["tutorials", "_templates"]
templates_path = ["_templates"]
suppress_warnings = ["config.cache"]
highlight_language = "none"
default_role = "py:obj"

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3

autodoc_typehints = "none"  # The docstrings give the types in plainer words.
# Some file systems would take the pages of `status` and `Status` for one.
autosummary_filename_map = {
    f"cosmicloops.{name}": f"class.{name}" for name in cosmicloops.__all__ if name[0].isupper()
}
numpydoc_show_class_members = False
copybutton_exclude = ".linenos, .gp, .go"

sphinx_gallery_conf = {
    "examples_dirs": "tutorials",
    "gallery_dirs": "gallery",
    "filename_pattern": "",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),  # A page then shows just what its script prints.
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "image_srcset": ["2x"],
}

html_theme = "furo"
html_title = f"cosmicloops {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = False


def adapt_page(app, name, source):
    """The pages are written to be read in the repository, so what only the site needs is added here."""
    if name == "index":
        source[0] += sidebar_of(source[0])
    source[0] = source[0].replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")
    source[0] = re.sub(r"tutorials/README\.rst", "gallery/index.rst", source[0])
    source[0] = re.sub(r"(\]\([./]*)tutorials/(\w+)\.py\)", r"\1gallery/\2.rst)", source[0])


def sidebar_of(index):
    """A group for each section of the front page, with the pages that its lists link to."""
    groups = ""
    for section in index.split("\n## ")[1:]:
        pages = re.findall(r"^(?:- |The )\[[^]]+\]\(([^)#]+\.(?:md|rst))\)", section, re.MULTILINE)
        options = f":hidden:\n:caption: {section.splitlines()[0]}\n"
        groups += "\n```{toctree}\n" + options + "\n".join(["", *pages, "```\n"]) if pages else ""
    return groups


def setup(app):
    app.connect("source-read", adapt_page)
