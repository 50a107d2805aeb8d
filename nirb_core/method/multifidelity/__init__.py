"""A cheap model of any kind, mapped to the fine one by a regression over all steps."""
