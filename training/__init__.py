"""Trains the byte models: `python -m training.finetune`."""
