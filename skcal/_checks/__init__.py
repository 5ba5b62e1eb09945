"""Checks that only warn. Each returns findings, and changes no number."""
