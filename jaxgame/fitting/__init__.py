"""Data files, losses, optimisers and uncertainty."""
