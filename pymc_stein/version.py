"""The release, which results record."""

__version__ = "0.4.0"
