"""The tasks that a job can name, as programs of private averages."""
