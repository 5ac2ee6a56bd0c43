"""Fits the weights of the FT8 prior to logs, and scores how well they predict a log."""
