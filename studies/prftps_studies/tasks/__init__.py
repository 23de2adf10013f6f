"""The kinds of task that read rows, besides a study."""
