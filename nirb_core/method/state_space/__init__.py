"""A state-space model, for loads that vary in time. It needs no solver."""
