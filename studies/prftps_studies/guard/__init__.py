"""The disclosure guard. It prevents accidents, and makes a report fit to publish. It is no proof.

`rules.py` names the rules and holds their thresholds, and each rule is the file of that name. `screen.py`
puts an analysis to them. `hiding.py` hides a table's thin counts, and `plain.py` judges a job without data.
"""
