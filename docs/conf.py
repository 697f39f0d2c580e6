"""The site's source is the whole checkout, so that links work there and in a plain viewer."""

import pymc_klcp

project, release = "pymc-klcp", pymc_klcp.__version__
copyright = "The pymc-klcp developers"
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
root_doc = "docs/index"
html_theme = "pydata_sphinx_theme"
html_sidebars = {page: [] for page in ("README", "CHANGELOG", "docs/api")}
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_output_folder = "build/notebooks"
autodoc_member_order = "bysource"
autodoc_typehints = "signature"
numpydoc_show_class_members = False
