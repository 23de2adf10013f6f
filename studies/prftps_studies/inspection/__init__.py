"""`prftps inspect`: how a site's file reads, with a job or without one. It sends nothing."""
