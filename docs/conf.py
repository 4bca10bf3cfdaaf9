import pysal_semvb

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
