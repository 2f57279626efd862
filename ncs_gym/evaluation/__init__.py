"""Answers by simulation: paired rollouts, statistics, the report and the paper's table."""
