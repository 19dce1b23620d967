"""The numbers of a report: which runs are compared, and how they are tuned and ranked."""
