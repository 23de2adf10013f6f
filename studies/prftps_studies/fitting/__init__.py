"""What all models share. One object answers each question, and `fit.py` is their composition.

Which terms: `specification.py`. Which columns: `matrix.py`. Which likelihood: `family.py`. In which
coordinates: `coordinates.py`. How uncertain: `uncertainty.py`. What to say of it: `inference.py`, `result.py`
and `reporting.py`.
"""
