"""The block-error engine, its statistics and its result files."""
