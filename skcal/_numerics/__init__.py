"""Arithmetic on arrays. Nothing here knows of estimators, files or plots."""
