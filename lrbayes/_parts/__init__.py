"""The parts of which a model is made. Each has its parameters, its term in the PyMC graph and its updates."""
