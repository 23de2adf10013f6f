"""Survival from pooled counts: who left in which interval of time, and how."""
