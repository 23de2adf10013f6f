"""Knows the graph, but never data or results: job files, bootstrap, launchers and the privacy check."""
