"""The online stage: a model, its file and its predictions. It imports nothing of training."""
