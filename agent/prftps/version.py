"""On its own, so that any layer can read it without importing the API."""

__version__ = "0.4.0"
