"""Example data, available offline, standard populations, and a simulator."""

from ._bundled import load_boston, load_elect80, load_sids
from ._simulate import simulate
from ._standards import standard_population

__all__ = ["load_boston", "load_elect80", "load_sids", "simulate", "standard_population"]
