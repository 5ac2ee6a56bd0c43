"""Importance sampling: rates too low to count, from blocks that are made to fail more often."""
