"""What users put in PyMC models: distributions, and the model that `sample` draws from."""
