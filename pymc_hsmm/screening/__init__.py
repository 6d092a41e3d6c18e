"""Quick maximum-likelihood fits of one column, without PyMC: baselines, choices and starts."""
