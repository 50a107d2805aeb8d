"""A model that is advanced a step at a time, by a caller who chooses the loads as it goes."""
