"""XDMF: grids described in XML, with their arrays there or in other files."""
