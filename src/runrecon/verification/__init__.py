"""Comparing fits with published tables."""
