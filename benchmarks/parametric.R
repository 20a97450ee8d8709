# The R side of parametric.py: `fit FOLDER MODEL` times spatialreg, and `houses FOLDER` writes spData's sales.
suppressPackageStartupMessages({
  library(spatialreg)
  library(spdep)
})
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[2], name)
report <- function(times, answer) {
  record <- list(seconds = times[["elapsed"]], cpu = sum(times[1:2]), answer = answer)
  cat(jsonlite::toJSON(record, digits = NA, auto_unbox = TRUE), "\n")
}

if (arguments[1] == "houses") {
  data(house, package = "spData")
  sales <- house@data
  X <- model.matrix(~ age + I(age^2) + I(age^3) + log(lotsize) + rooms + log(TLA) + beds + syear, sales)[, -1]
  writeBin(as.vector(t(cbind(log(sales$price), X))), path("values.bin"))
  writeBin(c(0L, cumsum(card(LO_nb))), path("starts.bin"))
  writeBin(unlist(LO_nb) - 1L, path("neighbours.bin"))
  report(proc.time(), list(n = nrow(sales)))
  quit()
}

read <- function(name, what, bytes) readBin(path(name), what, file.size(path(name)) / bytes)
starts <- read("starts.bin", "integer", 4)
n <- length(starts) - 1
neighbours <- unname(split(read("neighbours.bin", "integer", 4) + 1L, rep(seq_len(n), diff(starts))))
neighbours <- structure(neighbours, class = "nb", region.id = as.character(seq_len(n)))
w <- nb2listw(neighbours)
data <- as.data.frame(matrix(read("values.bin", "double", 8), n, byrow = TRUE))
method <- if (is.symmetric.nb(neighbours, force = TRUE)) "Matrix" else "LU"
estimator <- if (arguments[3] == "sar") lagsarlm else errorsarlm

best <- NULL
for (round in seq_len(if (n <= 30000) 3 else 1)) {
  times <- system.time(fit <- estimator(V1 ~ ., data, w, method = method))
  if (is.null(best) || times[["elapsed"]] < best[["elapsed"]]) best <- times
}
report(best, list(params = unname(c(fit$coefficients, fit$rho, fit$lambda)), llf = as.numeric(logLik(fit))))
