"""The answers of release 0.2.0 that were wrong. The changelog lists each, and a test checks the new one.

A row has patterns, in the style of the shell, for the fit, the question and the column, and then the reason:
``("sar poisson", "marginal_effects x", "*", "The effect left out the square.")``. A failure of
``test_families.py`` prints the three names. Keep the patterns as narrow as the fault.
"""

CORRECTIONS: list[tuple[str, str, str, str]] = [
    *(
        (f"{name}*", "coefficient_table total", "*", "It gave medians of coefficients, and not the impacts.")
        for name in ("cpar", "lwr", "semiparametric")
    ),
    ("studies", "table total*", "cpar", "It gave medians of coefficients, and not the impacts."),
    ("ols regimes", "tests", "pvalue at chow*", "It took chi-squared where the coefficients take t."),
    ("s[ld][xm] *", "tests", "pvalue at wald_wx", "It took chi-squared where the coefficients take t."),
    ("sdem durbin", "tests", "pvalue at wald_wx", "It took chi-squared where the coefficients take t."),
    ("sdm gmm cluster", "tests", "pvalue at first_stage:*", "Joint tests ignored how few the clusters were."),
]
