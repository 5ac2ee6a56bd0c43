"""Fits the prior's weights to logs."""
