"""Patterns for `tests.support.allowing`, of the warnings that depend on the draws."""

# Chains of a few hundred draws, or fewer.
SHORT_CHAINS = ("R-hat is", "effective sample size", "divergences in", "depth limit")
# Few draws give importance weights with heavy tails.
HIGH_PARETO_K = "Pareto k is above"
# The mixture is too simple for the data, or a small sample fails the check by chance.
LACK_OF_FIT = "The mixture misplaces"
REDUNDANT_COMPONENT = "Component .* may .*duplicate"
