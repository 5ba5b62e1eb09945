"""Checks on shots and fits. Each returns findings, and none warns by itself."""
