"""Codes from matrix files."""
