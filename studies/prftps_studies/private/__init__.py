"""Differentially private studies.

`gaussian_mechanism.py` alone turns rows into sums, with the noise from `noise.py`.
`study.py` chooses the rows.
`table.py`, `curves.py` and `regression.py` say what each row gives to it, and work with the noisy sums.
"""
