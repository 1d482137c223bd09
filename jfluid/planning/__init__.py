"""Sensitivities, sizing and sweeps."""
