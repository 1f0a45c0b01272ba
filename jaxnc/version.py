"""The version. The build reads it from here, so a bare copy of the source knows it too."""

__version__ = "0.2.0"
