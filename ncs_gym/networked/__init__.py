"""`networked`: our networks and an actuator, around any Gymnasium env."""
