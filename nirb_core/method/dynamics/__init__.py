"""What the methods for loads that vary in time share. None of it depends on a run's length."""
