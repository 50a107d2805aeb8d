"""The two-grid method for loads that vary in time. It has no horizon."""
