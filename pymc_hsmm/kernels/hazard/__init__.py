"""The kernels of a chain whose chance of leaving is shifted at every step.

A stay of age a at step t ends there with logit h = shift[j, t + 1] - log against(a), where
`against` = P(duration > a) / P(duration = a) is the law's own odds against ending.
"""
