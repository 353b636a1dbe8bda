"""Hydra configs, installed as lrtorch.conf."""
