"""The coarse run itself, for a field on which no method gains."""
