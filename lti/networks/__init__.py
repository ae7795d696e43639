"""The learned parts, as ``nn.Module``s, and their files."""
