"""Sphinx's settings: python3 run.py docs"""

project = "tensorcocluster"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
# The source folder is the project's root, so that links between the pages and the notebooks are
# the same in the manual as in the repository.
root_doc = "docs/index"
include_patterns = [
    "docs/*.md",
    "notebooks/*.ipynb",
    "benchmarks/DATA.md",
    "benchmarks/results/*.md",
]
exclude_patterns = [".*", "docs/_build"]
nb_execution_mode = "off"  # the notebooks are stored with their outputs
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
myst_heading_anchors = 3
napoleon_use_ivar = True
html_show_copyright = False
