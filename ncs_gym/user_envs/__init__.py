"""Turns whatever a user hands over as an env into one object, and finds what it is made of."""
