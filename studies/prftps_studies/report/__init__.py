"""`prftps report`: one page, and tidy tables, from any result."""
