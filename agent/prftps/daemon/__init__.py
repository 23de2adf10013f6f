"""A running agent: its state folder, its event loop and the public API."""
