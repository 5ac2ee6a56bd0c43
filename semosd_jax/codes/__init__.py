"""Binary linear codes: Reed-Solomon, BCH, Golay and matrix files."""
