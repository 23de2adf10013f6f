"""Survival from pooled counts of events and of the censored, by interval of time."""
