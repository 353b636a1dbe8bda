"""The release, which output folders record and the keys of caches include."""

__version__ = "0.4.0"
