# Fits the cases that spatialreg_ml.py wrote to a folder. Run that script, which calls this one.
suppressPackageStartupMessages({
  library(spatialreg)
  library(spdep)
})
arguments <- commandArgs(trailingOnly = TRUE)

read_weights <- function(path, n, style) {
  links <- read.csv(path)
  dense <- matrix(0, n, n)
  dense[cbind(links$i, links$j)] <- links$weight
  neighbours <- lapply(seq_len(n), function(i) if (any(dense[i, ] > 0)) which(dense[i, ] > 0) else 0L)
  class(neighbours) <- "nb"
  attr(neighbours, "region.id") <- as.character(seq_len(n))
  values <- lapply(seq_len(n), function(i) dense[i, dense[i, ] > 0])
  suppressWarnings(nb2listw(neighbours, values, style = style, zero.policy = TRUE))
}

record <- function(fit, spatial, spatial_se, se = fit$rest.se, beta = fit$coefficients) {
  list(
    params = unname(c(beta, spatial)), bse = unname(c(se, spatial_se)), llf = as.numeric(logLik(fit)),
    fitted = unname(head(suppressMessages(fitted(fit)), 5))
  )
}

fit_case <- function(folder) {
  data <- read.csv(file.path(folder, "data.csv"))
  style <- readLines(file.path(folder, "style.txt"))
  w <- read_weights(file.path(folder, "w.csv"), nrow(data), style)
  second <- read_weights(file.path(folder, "second.csv"), nrow(data), "W")
  # The lags are given as columns, since spatialreg would also lag the intercept of binary weights.
  data$w1 <- lag.listw(w, data$x1, zero.policy = TRUE)
  data$w2 <- lag.listw(w, data$x2, zero.policy = TRUE)
  plain <- y ~ x1 + x2
  durbin <- y ~ x1 + x2 + w1 + w2
  exact <- list(tol.opt = 1e-12)
  lag <- function(formula) lagsarlm(formula, data, w, zero.policy = TRUE, tol.solve = 1e-30, control = exact)
  error <- function(formula) errorsarlm(formula, data, w, zero.policy = TRUE, tol.solve = 1e-30, control = exact)
  # sacsarlm climbs from one start, so the better of two is kept.
  combined <- function(m) {
    ends <- lapply(list(w, m), function(each) (1 - 1e-8) / range(Re(Filter(function(z) Im(z) == 0, eigenw(each)))))
    fits <- lapply(list(c(0.7, -0.2), c(0.0, 0.7)), function(start) {
      control <- list(pars = start * sapply(ends, max), opt_control = list(rel.tol = 1e-14))
      suppressWarnings(sacsarlm(plain, data, w, m,
        zero.policy = TRUE, tol.solve = 1e-30, interval1 = ends[[1]], interval2 = ends[[2]], control = control
      ))
    })
    fit <- fits[[which.max(sapply(fits, logLik))]]
    record(fit, c(fit$rho, fit$lambda), c(fit$rho.se, fit$lambda.se))
  }
  sar <- lag(plain)
  found <- c(
    lapply(list(sar = sar, sdm = lag(durbin)), function(fit) record(fit, fit$rho, fit$rho.se)),
    lapply(list(sem = error(plain), sdem = error(durbin)), function(fit) record(fit, fit$lambda, fit$lambda.se)),
    list(sac = combined(w), sac_second = combined(second))
  )
  if (style == "W" && all(card(w$neighbours) > 0)) {
    found$sar$impacts <- lapply(unclass(impacts(sar, listw = w))[1:3], as.numeric)
    sdm <- lagsarlm(plain, data, w, Durbin = TRUE, tol.solve = 1e-30, control = exact)
    found$sdm$impacts <- lapply(unclass(impacts(sdm, listw = w))[1:3], as.numeric)
  }
  if (style == "B" && isSymmetric(unname(listw2mat(w)))) {
    car <- spautolm(plain, data, w, family = "CAR", zero.policy = TRUE, control = exact)
    found$car <- record(car, car$lambda, NULL, summary(car)$Coef[, 2], car$fit$coefficients)
  }
  found
}

folders <- list.dirs(arguments[1], recursive = FALSE)
found <- c(list(spatialreg = as.character(packageVersion("spatialreg"))), setNames(lapply(folders, fit_case), basename(folders)))
lines <- sprintf('"%s": %s', names(found), sapply(found, jsonlite::toJSON, digits = I(10), auto_unbox = TRUE))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), arguments[2])
