"""Variational inference: the state, the terms of the ELBO, the two solvers and `fit`."""
