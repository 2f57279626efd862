"""Models of an env, fitted to its trajectories."""
