"""A running agent: its event loop, its line to the coordinator, and its way through a job."""
