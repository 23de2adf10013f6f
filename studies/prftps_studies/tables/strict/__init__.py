"""The reader of differentially private studies: no row shows how to read another, and no value stops it.

Each format yields the job's raw cells, row by row. `values.py` alone says what one of them means.
Of `ReadRequest`, they use only what it knows of the header and of limits.
"""
