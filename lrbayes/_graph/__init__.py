"""The PyMC graph, which defines every model. The tests hold the other engines to it. Importing it loads PyMC."""
