"""Formulas in R's spelling, and the terms and coefficients that they stand for."""
