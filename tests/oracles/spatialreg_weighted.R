# Writes spatialreg_weighted.json: Rscript tests/oracles/spatialreg_weighted.R, from the repository's root.
suppressMessages({library(spatialreg); library(spdep); library(jsonlite)})
map <- sf::st_read(system.file("shapes/columbus.shp", package = "spData"), quiet = TRUE)
w <- nb2listw(poly2nb(map))
fit <- errorsarlm(CRIME ~ INC, map, w, weights = HOVAL, control = list(tol.opt = 1e-12))
plain <- lm(CRIME ~ INC, map, weights = HOVAL)
found <- list(
  params = unname(c(fit$coefficients, fit$lambda)), bse = unname(fit$rest.se), sigma2 = fit$s2,
  llf = c(fit$LL), moran = c(lm.morantest(plain, w)$statistic)
)
write_json(found, "tests/oracles/spatialreg_weighted.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
