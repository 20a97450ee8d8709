# The R side of smoothing.py: `ROWS NEW METHOD` times mgcv's varying coefficients and its prediction of NEW.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
new <- read.csv(arguments[2])
model <- y ~ s(east, north, k = 100) + s(east, north, by = a, k = 50) + s(east, north, by = b, k = 50) +
  s(east, north, by = c, k = 50)
took <- system.time({
  fit <- if (arguments[3] == "gam") gam(model, data = rows, method = "REML") else bam(model, data = rows, discrete = TRUE)
  predicted <- predict(fit, new)
})
answer <- list(error = sqrt(mean((predicted - new$y)^2)))
record <- list(seconds = took[["elapsed"]], cpu = sum(took[1:2]), answer = answer)
cat(jsonlite::toJSON(record, auto_unbox = TRUE, digits = 8), "\n")
