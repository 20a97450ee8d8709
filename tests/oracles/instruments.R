# Writes instruments.json, from the repository's root:
# python -c "import geospec as gs; print(gs.datasets.boston().drop(columns='geometry').to_csv())" | Rscript tests/oracles/instruments.R
suppressMessages({library(AER); library(sandwich)})
boston <- read.csv(file("stdin"))
fit <- ivreg(log(VALUE) ~ ROOMS + NOX | ROOMS + OLD_SHARE + log(CRIME), data = boston)
kinds <- list(
  classical = vcov,
  robust = function(model, ...) vcovHC(model, type = "HC1"),
  cluster = function(model, ...) vcovCL(model, cluster = boston$TOWN, type = "HC1")
)
rows <- sapply(names(kinds), function(kind) {
  numbers <- function(values) paste(sprintf("%.12g", values), collapse = ", ")
  found <- summary(fit, vcov. = kinds[[kind]], diagnostics = TRUE)
  tests <- sprintf('"%s": %.12g', c("first_stage:NOX", "wu_hausman", "sargan"), found$diagnostics[, "statistic"])
  sprintf(' "%s": {"params": [%s], "bse": [%s], "tests": {%s}}', kind, numbers(coef(fit)),
          numbers(found$coefficients[, 2]), paste(tests[1:(2 + (kind == "classical"))], collapse = ", "))
})
writeLines(c("{", paste(rows, collapse = ",\n"), "}"), "tests/oracles/instruments.json")
