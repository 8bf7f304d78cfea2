"""Every occurrence of a template in a long signal: paths with open ends, registration, and a test against chance."""

from .search import Matches, find_matches

__all__ = ["Matches", "find_matches"]
