"""Events, counts, their coverage and their compression. Nothing here knows a family."""
