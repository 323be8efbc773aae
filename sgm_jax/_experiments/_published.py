"""The figures printed in Tables 1-3 of Zhu, Zhang and Xia (arXiv:2602.14139), for comparison."""

# Table 1: the success rate of PSG for each rule and k2. That of SGM is 1 throughout.
ELLIPSE = {
    "normalized": {5: 0.781, 7: 0.37, 10: 0.109, 15: 0.003, 20: 0.0},
    "lipschitz_free": {5: 0.784, 7: 0.389, 10: 0.151, 15: 0.021, 20: 0.008},
}

# Table 2: each case's preset number of steps, then the steps made and the best value.
RENEGAR_STEPS = (10_000, 10_000, 100, 1_000, 1_000)
RENEGAR = {
    ("normalized", "PSG"): ((2, 7, 7, 5, 5), (0.9005, 0.1177, 0.0753, 0.6459, 0.5502)),
    ("normalized", "SGM"): (RENEGAR_STEPS, (0.0014, 0.0014, 0.0036, 0.0038, 0.0035)),
    ("lipschitz_free", "PSG"): ((2, 5, 24, 42, 61), (0.9005, 0.2933, 0.0471, 0.0082, 0.0141)),
    ("lipschitz_free", "SGM"): (
        RENEGAR_STEPS,
        (1.2801e-7, 4.3889e-7, 5.7492e-4, 2.1517e-5, 6.4942e-6),
    ),
}

# Table 3: the success rate of PSG for each B and n. That of SGM is 1 throughout.
ENTROPY = {
    2.0: {1: 0.064, 10: 0.0, 100: 0.0, 1000: 0.0},
    1.5: {1: 0.362, 10: 0.0, 100: 0.0, 1000: 0.0},
    1.1: {1: 0.64, 10: 0.006, 100: 0.0, 1000: 0.0},
    1.01: {1: 0.859, 10: 0.246, 100: 0.0, 1000: 0.0},
    1.001: {1: 0.962, 10: 0.654, 100: 0.009, 1000: 0.0},
}
