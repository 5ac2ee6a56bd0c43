"""Binary linear codes: Reed-Solomon, BCH, Golay, Reed-Muller, polar and matrix files."""
