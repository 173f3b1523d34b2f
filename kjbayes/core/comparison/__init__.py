"""Comparing fits by their expected log predictive density (elpd), and choosing among them.

table       `compare`: LOO, WAIC or cross-validation of given fits, with stacking weights.
candidates  A model that is scored at its mode, and sampled only on demand.
ranking     `rank`: many families and sizes, with draws only for those that may be first.
choice      The "auto" of `sample`: the fewest components that predict about as well as the best.
"""
