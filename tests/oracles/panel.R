# Run by panel.py, with the folder of its tables and the file to write.
suppressMessages({library(plm); library(spdep); library(spatialreg); library(jsonlite)})
arguments <- commandArgs(TRUE)
table_of <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")))

least_squares <- function(name) {
  data <- pdata.frame(table_of(name), c("id", "year"))
  fit <- function(model, effect = "individual") plm(y ~ x + z, data, model = model, effect = effect)
  fits <- list(unit = fit("within"), time = fit("within", "time"), both = fit("within", "twoways"),
               random = fit("random"), none = fit("pooling"))
  figures <- lapply(fits, function(one) list(
    params = unname(coef(one)), bse = unname(sqrt(diag(vcov(one)))),
    clustered = unname(sqrt(diag(vcovHC(one, type = "sss"))))))
  c(figures, list(
    variances = unname(ercomp(fits$random)$sigma2), unit_effects = as.numeric(fixef(fits$unit)),
    tests = list(hausman = unname(phtest(y ~ x + z, data, method = "aux")$statistic),
                 hausman_contrast = unname(phtest(fits$unit, fits$random)$statistic),
                 f_unit_effects = unname(pFtest(fits$unit, fits$none)$statistic),
                 f_time_effects = unname(pFtest(fits$both, fits$unit)$statistic),
                 lm_unit_effects = unname(plmtest(fits$none, type = "bp")$statistic))))
}

# Lee and Yu's transformation leaves a cross-section with one period fewer.
data <- table_of("balanced")
data <- data[order(data$year, data$id), ]
W <- as.matrix(read.table(file.path(arguments[1], "w.txt")))
periods <- nrow(data) / nrow(W)
contrasts <- contr.poly(periods)
rows <- as.data.frame(lapply(data[c("y", "x", "z")], function(v) c(matrix(v, nrow(W)) %*% contrasts)))
listw <- mat2listw(diag(periods - 1) %x% W, style = "W")
rows$wx <- lag.listw(listw, rows$x)
rows$wz <- lag.listw(listw, rows$z)
spatial <- function(estimator, formula) {
  fit <- estimator(formula, rows, listw, control = list(tol.opt = 1e-12))
  list(params = unname(c(fit$coefficients, fit$rho, fit$lambda)),
       bse = unname(c(fit$rest.se, fit$rho.se, fit$lambda.se)), sigma2 = fit$s2, llf = c(fit$LL))
}
scores <- lm.LMtests(lm(y ~ 0 + x + z, rows), listw, test = "all")
write_json(list(
  balanced = least_squares("balanced"), unbalanced = least_squares("unbalanced"),
  sar = spatial(lagsarlm, y ~ 0 + x + z), sdm = spatial(lagsarlm, y ~ 0 + x + z + wx + wz),
  sem = spatial(errorsarlm, y ~ 0 + x + z), sdem = spatial(errorsarlm, y ~ 0 + x + z + wx + wz),
  lm = unname(sapply(scores, function(test) test$statistic))
), arguments[2], digits = 12, auto_unbox = TRUE, pretty = TRUE)
