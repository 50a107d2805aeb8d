"""CSV tables as people type them.

The csv module splits the cells. It cannot find a header under a title or tell a note from a row,
and its Sniffer takes a decimal comma for the delimiter: those parts are written here.
"""
