"""`repeat`, `ol`, `vci` and `pc` around any agent, and the models that they predict with."""
