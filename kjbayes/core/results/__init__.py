"""A posterior and what follows from it: diagnostics, scores, predictions and files."""
