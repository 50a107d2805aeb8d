"""The local method: a smooth lift, one filter for all nodes, and a regression on each patch."""
