"""Recipes, batches, the step and the loop that train the byte models."""
