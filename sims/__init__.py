"""The commands that simulate, decode and measure. Each runs as `python -m sims.NAME`."""
