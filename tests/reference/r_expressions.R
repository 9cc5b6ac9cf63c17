# Writes the r_*.csv files beside it. Run it in this folder: Rscript r_expressions.R
library(splines)
year <- lubridate::year; month <- lubridate::month
week <- lubridate::week; yday <- lubridate::yday

rows <- data.frame(
  x = c(0.5, 2, 3.25, 1, 7, 2, NA, 4, 9.5, 6, 1.5, 8),
  a = c(1, 2, 3, 0, 2, 5, 1, NA, -3, 2, 0, 4),
  b = c(1, 1, 3, 2, -1, 0, 2, 2, 1, NA, 0, 4),
  y = c(TRUE, FALSE, FALSE, TRUE, NA, FALSE, TRUE, FALSE, NA, TRUE, FALSE, FALSE),
  z = c(3, 1, 4, 1.5, 5, 9, 2, 6, 5.5, 3.5, 8, 7),
  moon = c("new", "half", "full", "new", NA, "full", "half", "new", "full", "half", "new", "full"),
  date = as.Date("2019-12-24") + c(0, 6, 7, 8, 14, 15, 67, 68, NA, 200, 372, 373),
  catch.kg = c(95, 88, 80, 79, 66, 64, 55, 53, 45, 44, 36, 35),
  effort = c(10, 11, 9, 12, 10, 11, 9, 10, 11, 12, 10, 11),
  pass = 1:12, lambda = 12:1, class = rep(1:2, 6)
)
write.csv(rows, "r_rows.csv", row.names = FALSE, na = "")

expressions <- c(
  "-x^2", "2 * x^-0.5", "2^3^2 + x", "-2^2 * x", "x^2^-1", "2^-x * 3", "(-a)^2", "x**2 / 2",
  "a - b - x", "x / z / 2", "a %% 2", "-a %% 3", "2 * a %% 3", "z %/% 2 * 3", "z / 7 %/% 2",
  "1e-1 * x + .5 + 2L", "pi * x", "TRUE + a", "T & y", "y | F", "y == FALSE",
  "!a == b", "!y & a > 1", "!y | a > 1", "!(a > 1 & b < 2)", "!!y", "!a", "y == !b",
  "a > 1 & b < 2", "a > 1 | b < 2 & y", "a > 1 & b < 2 | y", "a & b", "a + 1 > b * 2 & x^2 < 40",
  "y & a == FALSE", "moon == 'new' | moon == \"full\"", "moon != 'new' & !is.na(x)",
  "x %in% c(1, 2) | y", "!x %in% c(1, 2)", "a + b %in% c(1, 2)", "-a %in% c(3, -2)",
  "2 * a %in% 1:2", "a^2 %in% c(4, 9)", "a %in% -1:1", "a %in% c(0, 3:5)", "a %in% c(1, NA)",
  "moon %in% c('new', 'half')", "moon %in% 'full'", "factor(moon) == 'new'", "y %in% TRUE",
  "ifelse(y, a, b)", "ifelse(a > 1, x, 0)", "ifelse(is.na(x), 0, x)", "ifelse(a, NA, 1)",
  "ifelse(y, 'p', 'q') == 'p'", "ifelse(a > 1, TRUE, FALSE) & y", "ifelse(a > 1, moon, 'new') == 'new'",
  "is.na(moon)", "is.na(a + b)", "pmin(a, b)", "pmax(a, b, 2)", "pmin(a, b, na.rm = TRUE)",
  "pmin(x, Inf)", "log(z, 2)", "log(z, base = 10)", "round(z / 3, 1)", "ceiling(x)",
  "as.numeric(y) * 2", "catch.kg / effort", "pass > 1 & lambda > 3", "class * pass",
  "year(date)", "month(date)", "week(date)", "yday(date)", "date > as.Date('2020-01-01')",
  "scale(x)", "scale(z, scale = FALSE)", "scale(z, center = FALSE)", "scale(z, 4, 2)",
  "scale(z)^2", "poly(z, 1)", "poly(z, 3)", "poly(z, degree = 2, raw = TRUE)",
  "bs(z)", "bs(x, df = 5)", "bs(z, 4, degree = 1)", "bs(z, knots = c(3, 6))",
  "bs(z, knots = 4, Boundary.knots = c(2, 8))", "ns(z)", "ns(x, df = 3)", "ns(z, 4)",
  "ns(z, knots = c(3, 6))", "ns(z, df = 3, Boundary.knots = c(2, 8))"
)
values <- do.call(rbind, lapply(expressions, function(text) {
  found <- suppressWarnings(eval(parse(text = text), rows))
  table <- matrix(as.numeric(found), nrow(rows))
  data.frame(expression = text, t(table))
}))
write.csv(values, "r_expressions.csv", row.names = FALSE, na = "")

# With centred covariates and offsets, the intercept is that of average conditions.
terms <- c(
  "factor(class)", "relevel(factor(class), ref = '2')", "poly(z, 2)", "bs(z, df = 4)",
  "ns(z, 2)", "scale(z) * factor(class)", "(z + I(z^2) + factor(class))^2", "offset(z / 50)",
  "offset(log(z) / 20) + I(pass %% 3 == 0)"
)
fits <- do.call(rbind, lapply(terms, function(text) {
  frame <- model.frame(as.formula(paste("~", text)), rows)
  design <- scale(model.matrix(attr(frame, "terms"), frame), scale = FALSE)[, -1, drop = FALSE]
  shift <- if (is.null(model.offset(frame))) numeric(12) else model.offset(frame)
  rate <- rows$catch.kg / rows$effort
  do.call(rbind, lapply(c("leslie", "delury"), function(model) {
    fished <- if (model == "leslie") rows$catch.kg else rows$effort
    response <- if (model == "leslie") rate else log(rate)
    table <- cbind(cumsum(fished) - fished / 2, design)
    fit <- summary(lm(response ~ table, offset = shift - mean(shift)))$coefficients
    start <- if (model == "leslie") fit[1, 1] else exp(fit[1, 1])
    data.frame(
      terms = text, model = model, n0 = -start / fit[2, 1], q_se = fit[2, 2],
      first = if (ncol(design)) fit[3, 1] else NA
    )
  }))
}))
write.csv(fits, "r_fits.csv", row.names = FALSE, na = "")
