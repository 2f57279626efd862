"""Paired rollouts, statistics, exact analysis, the paper's table and plots."""
