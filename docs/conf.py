"""Sphinx configuration. The build needs no network."""

import os
from pathlib import Path

from sunpy_dem import __version__
from sunpy_dem.response._line_table import line_table
from sunpy_dem.response._lines import PAPER_LINES

project = "sunpy_dem"
author = "The sunpy_dem developers"
copyright = f"2026, {author}"
release = __version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.autodoc",
    "sphinx.ext.intersphinx",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_theme = "sunpy"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False
napoleon_preprocess_types = True
napoleon_type_aliases = {
    "Map": "`~sunpy.map.GenericMap`",
    "Maps": "`Maps <sunpy.map.GenericMap>`",
    "NDCube": "`~ndcube.NDCube`",
}
plot_include_source = True
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False

# A failed download is a warning, which would stop an offline build. So links are made only where they are asked for.
intersphinx_timeout = 10
if os.environ.get("READTHEDOCS") or os.environ.get("SUNPY_DEM_LINKS"):
    intersphinx_mapping = {
        "astropy": ("https://docs.astropy.org/en/stable/", None),
        "matplotlib": ("https://matplotlib.org/stable/", None),
        "ndcube": ("https://docs.sunpy.org/projects/ndcube/en/stable/", None),
        "numpy": ("https://numpy.org/doc/stable/", None),
        "sunpy": ("https://docs.sunpy.org/en/stable/", None),
    }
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
