"""Batched numerical kernels. They know nothing of images or models."""
