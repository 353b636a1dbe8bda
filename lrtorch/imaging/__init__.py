"""Batched image operations, shared by the three tasks."""
