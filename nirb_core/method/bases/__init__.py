"""Basis builders. Each compresses the runs into a frame, then works on their coordinates."""
