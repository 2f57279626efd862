"""From a name, file, folder, module, model or function to a `Policy`. `route.py` is the way in."""
