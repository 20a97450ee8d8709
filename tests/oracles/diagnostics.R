# Figures from spdep, spatialreg, lmtest and sandwich. Run through diagnostics.py.
suppressMessages({library(spatialreg); library(spdep); library(sandwich)})
arguments <- commandArgs(trailingOnly = TRUE)
invisible(spdep::set.ZeroPolicyOption(TRUE))
invisible(spatialreg::set.ZeroPolicyOption(TRUE))

one_case <- function(name, style) {
  data <- read.csv(file.path(arguments[1], paste0(name, ".csv")))
  links <- unname(as.matrix(read.table(file.path(arguments[1], paste0(name, ".weights")))))
  listw <- nb2listw(mat2listw(links)$neighbours, style = style, zero.policy = TRUE)
  formula <- reformulate(grep("^x", names(data), value = TRUE), "y")
  tight <- list(tol.opt = 1e-12)

  ols <- lm(formula, data)
  lag <- lagsarlm(formula, data, listw, control = tight)
  error <- errorsarlm(formula, data, listw, control = tight)
  durbin <- lagsarlm(formula, data, listw, Durbin = TRUE, control = tight)
  moran <- lm.morantest(ols, listw, alternative = "two.sided")
  scores <- lm.LMtests(ols, listw, test = "all")
  geary <- geary.test(data$y, listw, randomisation = FALSE, adjust.n = FALSE)
  tests <- list(
    moran = moran$statistic, moran_i = moran$estimate[1],
    lm_error = scores$LMerr$statistic, lm_lag = scores$LMlag$statistic,
    robust_lm_error = scores$RLMerr$statistic, robust_lm_lag = scores$RLMlag$statistic,
    lm_sarma = scores$SARMA$statistic,
    lr_rho = LR1.Sarlm(lag)$statistic, wald_rho = Wald1.Sarlm(lag)$statistic,
    lr_lambda = LR1.Sarlm(error)$statistic, wald_lambda = Wald1.Sarlm(error)$statistic,
    lm_residual_error = lag$LMtest, lr_common_factor = LR.Sarlm(durbin, error)$statistic,
    hausman = Hausman.test(error)$statistic, breusch_pagan = lmtest::bptest(ols)$statistic
  )

  two_stage <- stsls(formula, data, listw)
  robust <- stsls(formula, data, listw, robust = TRUE, HC = "HC0")
  moments <- GMerrorsar(formula, data, listw)
  both <- gstsls(formula, data, listw)
  rho_last <- function(values) unname(c(values[-1], values[1]))
  list(
    tests = lapply(tests, as.numeric),
    geary_of_y = c(geary$estimate[[1]], -geary$statistic[[1]]),
    breusch_pagan_of_lag = as.numeric(bptest.Sarlm(lag)$statistic),
    clustered_se = unname(sqrt(diag(vcovCL(ols, cluster = data$group, type = "HC1")))),
    sar = rho_last(coef(two_stage)), sar_robust_se = rho_last(sqrt(diag(robust$var))),
    sem = unname(c(moments$coefficients, moments$lambda)),
    sac = c(rho_last(both$coefficients), unname(both$lambda))
  )
}

cases <- strsplit(arguments[-(1:2)], ":")
figures <- setNames(lapply(cases, function(each) one_case(each[1], each[2])), sapply(cases, `[`, 1))
figures$versions <- sapply(c("spdep", "spatialreg", "sandwich", "lmtest"), function(p) format(packageVersion(p)), simplify = FALSE)
jsonlite::write_json(figures, arguments[2], digits = I(12), auto_unbox = TRUE, pretty = TRUE)
