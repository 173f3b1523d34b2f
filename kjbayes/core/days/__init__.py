"""How days differ, and what a mixture misses. `sample`, `regress` and the gaps share these."""
