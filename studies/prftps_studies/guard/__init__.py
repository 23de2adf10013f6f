"""The disclosure guard. It prevents accidents, and makes a report fit to publish. It is no proof.

`rules.py` names the rules and holds their thresholds, and each rule is the file of that name. `screen.py`
puts an analysis to them. `suppression.py` suppresses a table's small cells, and `auto_approval.py` judges a
job without data.
"""
