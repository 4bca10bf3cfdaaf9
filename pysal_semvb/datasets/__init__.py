"""Example data, available offline, and a simulator."""

from ._bundled import load_boston, load_elect80, load_sids
from ._simulate import simulate

__all__ = ["load_boston", "load_elect80", "load_sids", "simulate"]
