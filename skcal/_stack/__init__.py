"""The lazy stack of shots, one pass over it, and its cache."""
