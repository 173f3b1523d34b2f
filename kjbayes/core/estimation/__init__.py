"""Point estimates, their errors and cross-validation. Nothing here imports PyMC."""
