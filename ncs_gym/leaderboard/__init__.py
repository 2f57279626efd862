"""The benchmark: its jobs, their workers, the stored results and the page."""
