"""Inspecting and evaluating PyTensor expressions without compiling them."""
