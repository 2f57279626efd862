"""Plant, network, actuator and the loop that joins them. Batches lie on the last axis."""
