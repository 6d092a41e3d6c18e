"""The kernels of a chain whose stays depend on the covariates at their start alone."""
