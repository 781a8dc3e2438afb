# Writes spatialreg.json, the values that the tests compare with.
# Run from the project's root: Rscript tests/reference/make_reference.R
# Needs the R packages spatialreg, spdep, mgcv and jsonlite.
suppressMessages({
  library(spatialreg)
  library(spdep)
})

read <- function(name) read.csv(sprintf("spatialnl/datasets/data/%s.csv.gz", name))

neighbours <- function(links, n) {
  nb <- split(as.integer(links$neighbor + 1), factor(links$focal, 0:(n - 1)))
  structure(unname(lapply(nb, sort)), class = "nb", region.id = as.character(1:n))
}

# spatialreg's totals assume row-standardised weights, whatever they are. For other
# weights its estimates go into the dense formula.
dense_impacts <- function(fit, w) {
  m <- listw2mat(w)
  inverse <- solve(diag(nrow(m)) - sum(fit$rho) * m)
  b <- fit$coefficients
  own <- grep("^lag|Intercept", names(b), invert = TRUE, value = TRUE)
  each <- sapply(own, function(x) {
    s <- inverse %*% (b[[x]] * diag(nrow(m)) + sum(b[paste0("lag.", x)], na.rm = TRUE) * m)
    c(mean(diag(s)), mean(rowSums(s)))
  })
  list(direct = each[1, ], indirect = each[2, ] - each[1, ], total = each[2, ])
}

impact_table <- function(fit, w) {
  found <- if (w$style != "W") {
    dense_impacts(fit, w)
  } else if (fit$type == "error") {
    impacts(fit)$impacts
  } else {
    impacts(fit, listw = w)
  }
  lapply(found[c("direct", "indirect", "total")], as.vector)
}

likelihood_fit <- function(fit, w, with_impacts = TRUE) {
  out <- list(
    names = c(names(fit$coefficients), names(fit$rho), names(fit$lambda)),
    params = unname(c(fit$coefficients, fit$rho, fit$lambda)),
    bse = unname(c(fit$rest.se, fit$rho.se, fit$lambda.se)),
    llf = c(logLik(fit)), aic = AIC(fit), scale = fit$s2,
    resid = unname(head(residuals(fit), 5))
  )
  if (!is.null(fit$LMtest)) out$leftover <- c(fit$LMtest)
  if (with_impacts) out$impacts <- impact_table(fit, w)
  out
}

two_stage <- function(f, data, w, ...) {
  fit <- stsls(f, data, w, ...)
  last <- c(seq_along(fit$coefficients)[-1], 1)
  list(params = unname(fit$coefficients[last]), bse = unname(sqrt(diag(fit$var))[last]))
}

moran <- function(test) c(unname(test$estimate[1]), c(test$statistic), c(test$p.value))

tight <- list(tol.opt = 1e-12)
all_fits <- function(f, some, data, w, other) {
  lag <- function(...) lagsarlm(f, data, w, method = "eigen", tol.solve = 1e-30, control = tight, ...)
  error <- function(...) errorsarlm(f, data, w, method = "eigen", tol.solve = 1e-30, control = tight, ...)
  # Its optimiser can stop about 1e-5 short, so a second run finishes the search.
  both <- function(w2) {
    range_of <- function(w) {
      values <- eigenw(w)
      0.9999 / range(Re(values[Im(values) == 0]))
    }
    box <- cbind(range_of(w), range_of(w2))
    from <- function(start) suppressWarnings(sacsarlm(
      f, data, w, w2, method = "eigen", tol.solve = 1e-30,
      interval1 = box[, 1], interval2 = box[, 2],
      control = list(pars = unname(start), opt_control = list(rel.tol = 1e-15, sing.tol = 1e-20))
    ))
    fits <- lapply(list(c(0, 0), c(0.7, -0.3), c(-0.3, 0.7)), function(s) from(s * box[2, ]))
    best <- fits[[which.max(sapply(fits, logLik))]]
    from(c(best$rho, best$lambda))
  }
  ols <- lm(f, data)
  slx <- lmSLX(f, data, w)
  kept <- !is.na(coef(slx))
  list(
    SAR = likelihood_fit(lag(), w),
    SDM = likelihood_fit(lag(Durbin = TRUE), w),
    # It lags all the regressors unless the weights are row-standardised.
    SDM_some = if (w$style == "W") likelihood_fit(lag(Durbin = some), w, FALSE),
    SEM = likelihood_fit(error(), w, FALSE),
    SDEM = likelihood_fit(error(Durbin = TRUE), w),
    SAC = likelihood_fit(both(w), w),
    SAC_two = likelihood_fit(both(other), w),
    SLX = list(
      params = unname(coef(slx)[kept]), bse = unname(sqrt(diag(vcov(slx)))[kept]),
      llf = c(logLik(slx)), aic = AIC(slx), scale = summary(slx)$sigma^2,
      resid = unname(head(residuals(slx), 5))
    ),
    stsls = two_stage(f, data, w),
    stsls_robust = two_stage(f, data, w, robust = TRUE),
    stsls_first_order = two_stage(f, data, w, W2X = FALSE),
    lm_tests = lapply(suppressWarnings(lm.LMtests(ols, w, test = "all")),
                      function(t) unname(c(t$statistic, t$p.value))),
    moran_ols = moran(lm.morantest(ols, w)),
    moran_y = moran(moran.test(model.response(model.frame(ols)), w))
  )
}

cases <- list(
  boston = list(CMEDV ~ RM + LSTAT + CRIM, ~RM, c("x", "y")),
  columbus = list(CRIME ~ INC + HOVAL, ~INC, c("X", "Y"))
)
out <- list(versions = sapply(c("spatialreg", "spdep", "mgcv"),
                              function(p) format(packageVersion(p)), simplify = FALSE))
for (name in names(cases)) {
  data <- read(name)
  nb <- neighbours(read(paste0(name, "_links")), nrow(data))
  nearest <- knearneigh(as.matrix(data[cases[[name]][[3]]]), k = 4)
  w <- list(row = nb2listw(nb), binary = nb2listw(nb, style = "B"), knn = nb2listw(knn2nb(nearest)))
  # Ties in distance are broken differently by each program, so the links are kept.
  out[[name]] <- list(nearest = nearest$nn - 1)
  for (kind in names(w)) {
    other <- w[[if (kind == "knn") "row" else "knn"]]
    out[[name]][[kind]] <- all_fits(cases[[name]][[1]], cases[[name]][[2]], data, w[[kind]], other)
  }
}

# Missing values: rows 2 and 3 (from 0: 1 and 2) are the only neighbours of row 1.
data <- read("columbus")
nb <- neighbours(read("columbus_links"), 49)
data$INC[c(2, 3, 30)] <- NA
w <- nb2listw(nb)
out$omitted <- likelihood_fit(lagsarlm(CRIME ~ INC + HOVAL, data, w, na.action = na.omit,
                                       zero.policy = TRUE, control = tight), w, FALSE)

# Prediction of five held-out units from the rest.
data <- read("columbus")
new <- c(5, 14, 15, 30, 44)
inside <- subset(w, !(1:49 %in% new))
fit <- lagsarlm(CRIME ~ INC + HOVAL, data[-new, ], inside, control = tight)
out$blup <- list(rows = new - 1, values = as.vector(
  suppressWarnings(predict(fit, data[new, ], w, pred.type = "BP", power = FALSE))))

# Penalised splines with no lag.
# A truncated surface basis depends a little on the unit of the coordinates, and
# spatialnl scales them to unit spread.
data <- read("boston")
places <- scale(unique(data[c("x", "y")]), scale = FALSE)
data[c("x", "y")] <- data[c("x", "y")] / sqrt(mean(places^2))
smooth <- function(f) {
  fit <- mgcv::gam(f, data = data, method = "REML")
  list(fitted = unname(fitted(fit)), edf = unname(summary(fit)$edf), scale = fit$sig2)
}
out$mgcv <- list(curves = smooth(CMEDV ~ s(LSTAT) + s(DIS) + CRIM), surface = smooth(CMEDV ~ s(x, y) + RM))
data$side <- factor(ifelse(data$NOX > 0.5, "high", "low"))
data$rank <- ordered(data$side)
out$mgcv$varying <- smooth(CMEDV ~ s(x, y, by = RM) + LSTAT)
out$mgcv$grouped <- smooth(CMEDV ~ side + s(RM, by = side) + LSTAT)
out$mgcv$ordered <- smooth(CMEDV ~ side + s(RM, by = rank) + s(LSTAT))

jsonlite::write_json(out, "tests/reference/spatialreg.json", digits = 11, auto_unbox = TRUE)
