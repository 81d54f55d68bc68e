"""Image files, with their depth, transparency and metadata."""
