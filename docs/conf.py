"""Build the manual with: sphinx-build -W docs docs/_build"""

import skcal

project = "skcal"
release = skcal.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "inherited-members": "BaseEstimator, RegressorMixin, TransformerMixin, object",
    # scikit-learn's own plumbing, whose docstrings link into its manual.
    "exclude-members": (
        "get_metadata_routing, set_fit_request, set_output, set_score_request"
    ),
}
napoleon_use_ivar = True
napoleon_use_rtype = False
strip_signature_backslash = True  # Or coef_ loses its underscore, as if it were a link.
toc_object_entries_show_parents = "hide"
