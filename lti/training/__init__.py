"""Training with Lightning, configured by Hydra."""
