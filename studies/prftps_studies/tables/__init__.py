"""Reads a site's table as people and programs really save it. Errors never quote a cell.

Each format only cuts its file into batches of raw cells. `cells.py` alone says what a cell means.
"""
