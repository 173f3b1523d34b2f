"""How well draws predict: pointwise log-likelihoods, LOO and WAIC, and replicates of events."""
