"""What the methods that work locally share: stencils on the coarse mesh, and its lift."""
