"""Digital nets and cubature nodes: generation, scrambling, design and matrix files."""
