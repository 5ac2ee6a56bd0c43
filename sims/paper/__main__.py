"""`python -m sims.paper`."""

from semosd_jax.cli import process
from sims.paper import main

process.run(main)
