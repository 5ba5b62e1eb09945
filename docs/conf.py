"""Build the manual with: sphinx-build -W docs docs/_build"""

import skcal

project = "skcal"
release = skcal.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "inherited-members": "BaseEstimator, RegressorMixin, TransformerMixin, object",
    "exclude-members": "set_fit_request, set_score_request",
}
napoleon_use_ivar = True
napoleon_use_rtype = False
