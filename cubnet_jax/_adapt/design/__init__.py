"""What candidates are made of: rates of change, nets, nodes and sparse grids."""
