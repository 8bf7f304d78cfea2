"""Align curves in time and average them."""
