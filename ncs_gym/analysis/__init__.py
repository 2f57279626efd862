"""Answers by theory: exact reports, packet lengths, and advice on a measured network."""
