"""The model file: its container, its layout, its versions, and opening it."""
