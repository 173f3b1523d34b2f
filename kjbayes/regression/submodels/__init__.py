"""The fit to one stratum, which is the rows that one value of `by` holds. We call it a submodel.

draws            its draws, and the mixtures that they describe
counterfactual   those mixtures with some covariates set, averaged over the others
base             what every submodel must supply, and the diagnostics that follow
counts           that of many counts, with `leaving_out` for its approximate LOO
events           those of events and of rates, with `correction` for their model discrepancy
checks           the check of fit at each level of each variable
seasons          the check of a difference in differences for seasons that differ
"""
