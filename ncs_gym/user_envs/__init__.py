"""From whatever a user hands over as an env to one object, and what that env is made of."""
