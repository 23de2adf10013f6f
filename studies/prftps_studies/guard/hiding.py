"""Former names in suppression.py."""

from prftps_studies.guard.suppression import suppressed_in_line, suppressed_in_table

hidden_in_line, hidden_in_table = suppressed_in_line, suppressed_in_table
