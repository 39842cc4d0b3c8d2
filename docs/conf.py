"""Sphinx settings. `make docs` builds the manual into build/docs."""

import re

project = "cirq_floquet_ring"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
# Every build runs the tutorial, and fails if it does.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300
default_role = "code"
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "signature"
python_use_unqualified_type_names = True
maximum_signature_line_length = 100
html_show_copyright = False


def keep_bars_as_text(app, what, name, obj, options, lines):
    """Docstrings write |x| and |+>, which reStructuredText would take for substitutions."""
    lines[:] = [line if line.startswith("    ") else re.sub(r"\|", r"\\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", keep_bars_as_text)
