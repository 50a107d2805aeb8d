"""The run store: finished runs on disk, and the keys that they are filed under."""
