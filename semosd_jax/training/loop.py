"""The training step under the name by which `sims.compile` imports it."""

from semosd_jax.training.step import update_program as update_program
