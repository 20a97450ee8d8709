# Rscript svc.R export FOLDER | predict FILE | time FILE
arguments <- commandArgs(TRUE)
path <- arguments[2]

export <- function() {
  suppressMessages({library(sp); library(sf); library(spData)})
  data(meuse, package = "sp")
  shapes <- function(name) st_read(system.file("shapes", name, package = "spData"), quiet = TRUE)
  maps <- list(
    house = st_as_sf(house[house$syear == "1998", ]),
    elect80 = st_as_sf(elect80),
    athens = properties,
    world = world,
    new_york = shapes("NY8_bna_utm18.gpkg"),
    meuse = st_as_sf(meuse, coords = c("x", "y"), crs = 28992)
  )
  for (name in names(maps)) st_write(maps[[name]], file.path(path, paste0(name, ".gpkg")), quiet = TRUE)
}

# The file has y, regressors x1, x2, ..., coordinates east and north, and fold.
predict_folds <- function() {
  rows <- read.csv(path)
  terms <- grep("^x", names(rows), value = TRUE)
  smooth <- sapply(terms, function(term) length(unique(rows[[term]])) >= 20)
  trend <- sprintf("s(east, north, k = %d)", min(100, nrow(rows) %/% 4))
  curves <- ifelse(smooth, sprintf("s(%s, k = %d)", terms, if (nrow(rows) < 150) 5 else 10), terms)
  scores <- lapply(list(trend = terms, curves = curves), function(right) {
    errors <- lapply(unique(rows$fold), function(fold) {
      fit <- mgcv::gam(reformulate(c(right, trend), "y"), data = rows[rows$fold != fold, ], method = "REML")
      rows$y[rows$fold == fold] - predict(fit, rows[rows$fold == fold, ])
    })
    sqrt(mean(unlist(errors)^2))
  })
  cat(jsonlite::toJSON(scores, auto_unbox = TRUE, digits = 8), "\n")
}

time_slopes <- function() {
  rows <- read.csv(path)
  library(mgcv)
  model <- y ~ s(east, north, k = 200) + s(east, north, by = x1, k = 120) + s(east, north, by = x2, k = 120)
  took <- system.time(fit <- gam(model, data = rows, method = "REML"))
  slope <- predict(fit, transform(rows, x1 = 1)) - predict(fit, transform(rows, x1 = 0))
  answer <- list(error = sqrt(mean((slope - rows$slope)^2)))
  record <- list(seconds = took[["elapsed"]], cpu = took[["user.self"]], answer = answer)
  cat(jsonlite::toJSON(record, auto_unbox = TRUE, digits = 8), "\n")
}

switch(arguments[1], export = export(), predict = predict_folds(), time = time_slopes())
