"""The two-grid method of Grosjean and Maday: global modes, and a rectifier."""
