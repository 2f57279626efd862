"""The systems under control: linear and nonlinear plants, and python-control's systems.

Batches lie on the last axis.
"""
