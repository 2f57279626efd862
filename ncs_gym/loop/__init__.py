"""The task, its actuator and sensor, and the loop that joins them. Batches lie on the last axis."""
