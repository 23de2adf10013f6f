"""What a job can ask for: the interface of a task, the table of kinds, and the one kind that is built in."""
