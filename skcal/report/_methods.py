"""The former place of `paper_search`."""

from skcal.report._compare import paper_search as paper_search
