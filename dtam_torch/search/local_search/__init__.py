"""Searching the supports that are one exchange away."""
