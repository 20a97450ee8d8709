# Writes quantreg_weights.json: Rscript tests/oracles/quantreg_weights.R, from the repository's root.
library(quantreg)
data(columbus, package = "spData")
rows <- sapply(c(0.25, 0.5, 0.8), function(tau) {
  fit <- rq(CRIME ~ INC, tau, columbus, weights = HOVAL)
  numbers <- function(values) paste(sprintf("%.10g", values), collapse = ", ")
  errors <- function(se) numbers(summary(fit, se = se)$coefficients[, 2])
  sprintf(' "%g": {"params": [%s], "robust": [%s], "kernel": [%s]}', tau, numbers(coef(fit)), errors("nid"), errors("ker"))
})
writeLines(c("{", paste(rows, collapse = ",\n"), "}"), "tests/oracles/quantreg_weights.json")
