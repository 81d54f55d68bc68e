"""Approximate message passing, and the priors that it learns."""
