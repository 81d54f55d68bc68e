"""Compiling, caching and running a kernel on threads."""
