"""The numerical results of Zhang, Zhang & Luo 2017 (ApJ 834, 8), made again."""

from .experiments import QUICK_SCALES, TITLES, Reproduction, reproduce

__all__ = ["QUICK_SCALES", "TITLES", "Reproduction", "reproduce"]
