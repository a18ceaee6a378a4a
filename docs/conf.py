"""Sphinx's settings: python3 run.py docs"""

project = "tensorcocluster"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
myst_heading_anchors = 3
napoleon_use_ivar = True
html_show_copyright = False
