"""A model's true errors: against new fine runs, or against each training run left out."""
