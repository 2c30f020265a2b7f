"""Models of several outputs."""

from jssm import moved

__getattr__ = moved.finder_of_classes(__name__)
