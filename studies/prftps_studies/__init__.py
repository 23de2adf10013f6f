"""Statistics on top of the daemon: tables, formulas, models, disclosure control and the report.

The daemon imports nothing from here. It loads a module by name when a job or a site file needs it, as
`prftps/tasks/kinds.py` lists.
"""
