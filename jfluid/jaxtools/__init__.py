"""Tracing, compiling and batching: the work on JAX itself."""
