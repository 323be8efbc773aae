"""The experiments of Zhu, Zhang and Xia (arXiv:2602.14139), recomputed."""
