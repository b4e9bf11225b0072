"""Gibbs, EM, the bootstrap and NUTS. They see arrays, and loop over the parts of a model by their roles."""
