"""Sphinx configuration. The build needs no network."""

from pathlib import Path

from sunpy_dem import __version__
from sunpy_dem.response._line_table import line_table
from sunpy_dem.response._lines import PAPER_LINES

project = "sunpy_dem"
author = "The sunpy_dem developers"
copyright = f"2026, {author}"
release = __version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_theme = "sunpy"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "generated/gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
}


def write_line_list(path: Path) -> None:
    """The list of built-in lines, from the table itself."""
    table, rows = line_table(), []
    kinds = {"paper": PAPER_LINES, "blended": table.meta["blended"], "density": table.meta["density_sensitive"]}
    for name in table.colnames[1:]:
        notes = ", ".join(kind for kind, names in kinds.items() if name in names)
        rows.append(f'{name},{table["logt"][table[name].argmax()]:.2f},"{notes}"')
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(rows))


write_line_list(Path(__file__).parent / "generated" / "lines.csv")
