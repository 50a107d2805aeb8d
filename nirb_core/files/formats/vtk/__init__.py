"""VTK's own formats, as far as they are read and written without the vtk package."""
