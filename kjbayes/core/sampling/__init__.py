"""The sampler: a compiled log posterior, NUTS, and jumps between modes."""
