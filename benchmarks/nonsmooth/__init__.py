"""Problems with kinks, and the solvers of linear and conic programs to compare with."""
