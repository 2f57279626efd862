"""What delays and loses packets: the models, their settings, the link and its random streams."""
