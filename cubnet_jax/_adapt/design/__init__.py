"""What candidates are made of: nets, nodes and sparse grids."""
