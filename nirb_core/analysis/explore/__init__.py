"""A model as one interactive HTML page: `page.py` fills it, and the scripts here run in it."""
