"""Peaks and singular faces, and maps onto them."""
