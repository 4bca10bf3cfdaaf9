import inspect

from sphinx.util.inspect import stringify_signature

import pysal_semvb
from pysal_semvb._pickles import Stamped

project = "pysal_semvb"
author = "The pysal_semvb developers"
copyright = f"2026, {author}"
release = pysal_semvb.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}


def signature_of_init(app, what, name, obj, options, signature, returns):
    """Give a class the arguments of its __init__. Sphinx would take those of __new__."""
    if what == "class" and issubclass(obj, Stamped):
        return stringify_signature(inspect.signature(obj), show_annotation=False), None


def setup(app):
    app.connect("autodoc-process-signature", signature_of_init)
