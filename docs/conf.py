import shutil
from pathlib import Path

import pymc_stein

project = "pymc-stein"
release = pymc_stein.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
exclude_patterns = ["_build"]
html_theme = "pydata_sphinx_theme"
html_theme_options = {"header_links_before_dropdown": 5}
html_sidebars = {"**": []}

autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_merge_streams = True

# Sphinx reads only what lies under docs/.
DOCS = Path(__file__).parent
shutil.copytree(DOCS.parent / "examples", DOCS / "examples", dirs_exist_ok=True)
