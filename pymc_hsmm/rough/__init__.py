"""Quick maximum-likelihood fits of one column, without PyMC: yardsticks, choices and starts."""
