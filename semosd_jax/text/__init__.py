"""Corpora, blocks and contexts."""
