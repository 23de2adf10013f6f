"""Reads a site's CSV file as people and spreadsheets really save it. Errors never quote a cell."""
