"""Minimisers that see only "average this vector for me"."""
