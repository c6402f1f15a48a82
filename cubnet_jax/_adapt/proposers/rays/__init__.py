"""Rare events and closed edges: what is simple along rays."""
