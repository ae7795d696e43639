"""Volumes that do not fit the memory. ``layout`` plans their levels and tiles, and ``levels`` runs them."""
