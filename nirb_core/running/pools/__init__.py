"""Where solvers run: this process, local workers, an executor or a cluster."""
