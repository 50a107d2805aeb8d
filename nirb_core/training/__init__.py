"""The offline stage, from runs to a model. `offline.py` has its steps."""
