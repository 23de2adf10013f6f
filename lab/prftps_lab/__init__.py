"""Knows everything: the in-memory network, the baselines and the paper's figures."""
