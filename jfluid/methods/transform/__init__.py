"""Transient laws and first passages, by inverting their Laplace transform in time."""
