"""Problems, blocks, orders and minibatches: pure JAX that knows nothing of the solvers."""
