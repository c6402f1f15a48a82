"""Rare events, closed edges and isotropy: what is simple along rays."""
