"""Iterations. A solver knows operators and proximal maps, and nothing about tomography."""
