"""A simulated band: made-up traffic and its audio."""
