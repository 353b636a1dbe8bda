"""Devices, processes, threads and batches."""
