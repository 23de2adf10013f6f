"""The disclosure guard."""
