"""Knows the graph, but never data or results: job files, bootstrap, Compose and the privacy check."""
