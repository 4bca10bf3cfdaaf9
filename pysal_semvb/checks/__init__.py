"""Checks on a finished fit, which add notes and warnings to it."""
