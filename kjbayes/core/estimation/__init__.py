"""Priors, point estimates, their errors and cross-validation. Nothing here imports PyMC.

"The paper" is Nagasaki, Kato, Nakanishi and Jones, arXiv:2206.01355. Read models/plain_numpy.py
first, and then in this order:

space                 How a mixture is laid out as one vector, a *point*.
priors                The priors. `peak` and `stated_peaks` add those on a component's mode.
objective             The log-likelihood or log posterior, as `compiled_likelihood` computes it.
optimiser             Local maximisation of an objective, by `levenberg_marquardt`.
etm, em               The paper's two estimators (Sections 4.2 and 4.3).
likelihood            The choice of a grid on which many events are compressed.
search, starts        The search for the global optimum.

The other files check a fit, or give its errors and scores.
"""
