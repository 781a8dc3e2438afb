# Times spatialreg on one job that speed.py has written, and prints JSON.
# Arguments: folder, model (lag, error or bayes), formula, repeats, methods...
suppressMessages({
  library(spatialreg)
  library(spdep)
})
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(file.path(args[1], "data.csv"))
links <- matrix(readBin(file.path(args[1], "links.bin"), "integer", n = 1e9), ncol = 2)
n <- nrow(data)
nb <- structure(unname(split(links[, 2] + 1L, links[, 1])), class = "nb", region.id = as.character(1:n))
w <- nb2listw(nb)
formula <- as.formula(args[3])

fit <- function(method) {
  if (args[2] == "bayes") {
    draws <- spBreg_lag(formula, data, w, control = list(ndraw = 10000L, nomit = 1L))
    return(c(mean(draws[, "rho"]), sd(draws[, "rho"])))
  }
  if (args[2] == "lag") {
    res <- lagsarlm(formula, data, w, method = method)
    return(c(res$rho, res$rho.se))
  }
  res <- errorsarlm(formula, data, w, method = method)
  c(res$lambda, res$lambda.se)
}

out <- list()
for (method in args[-(1:4)]) {
  seconds <- c()
  for (i in seq_len(as.integer(args[4]))) {
    seconds <- c(seconds, system.time(found <- suppressWarnings(fit(method)))[["elapsed"]])
  }
  out[[method]] <- list(seconds = median(seconds), estimate = unname(found[1]))
}
cat(jsonlite::toJSON(out, auto_unbox = TRUE, digits = 10))
