"""The default method. `fit.py` reads top to bottom, and each of its steps has a file."""
