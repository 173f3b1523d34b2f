"""Sphinx's settings. build.py gathers the pages and runs it."""

from kjbayes import __version__

project = "kjbayes"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath", "amsmath"]
myst_heading_anchors = 4
# The notebooks are committed with their outputs, and `make notebooks` checks that they run.
nb_execution_mode = "off"

default_role = "py:obj"
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    # What the package's layers ask of each other, and users need not.
    "exclude-members": (
        "binned, by_component, curve, day_terms, day_weights, directions, fold_weights, "
        "log_densities, log_unconstrained_density, mixing, point_by_name, radians, source, tally, "
        "weighted_terms, with_peaks, doubts"
    ),
}
# The docstrings give the types in words.
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"kjbayes {release}"
html_copy_source = False
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["tables.css"]
