"""Comparing fits, and choosing among them."""
