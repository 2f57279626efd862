"""What delay does to an agent: one score for each network and controller."""
