"""Decoders, all called as `decoder(llr, context)`, and the parts they are made of."""
