"""A small neural network from neighbourhoods of the coarse run to patches of the fine one."""
