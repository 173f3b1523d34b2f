"""PyMC distributions, the model, NUTS, the posterior and its scores."""
