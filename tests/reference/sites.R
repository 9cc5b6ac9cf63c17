# Fit the unmarked models behind sites_coefficients.csv and sites_stocks.csv, and compare the
# results with those files. Run from this folder: Rscript sites.R
library(unmarked)

sites <- read.csv("sites.csv")
catches <- as.matrix(sites[c("pass1", "pass2", "pass3")])
covariates <- sites[c("x", "z")]

fits <- list(
  multinomPois(~z ~ x, unmarkedFrameMPois(catches, covariates, type = "removal")),
  gmultmix(
    ~x, ~1, ~z, unmarkedFrameGMM(catches, covariates, numPrimary = 1, type = "removal"),
    mixture = "NB", K = 300
  )
)
coefficients <- read.csv("sites_coefficients.csv")
stocks <- read.csv("sites_stocks.csv")
names(fits) <- unique(coefficients$model)

for (model in names(fits)) {
  fit <- fits[[model]]
  stored <- coefficients[coefficients$model == model, ]
  cat("\n", model, "\n", sep = "")
  print(cbind(estimate = coef(fit), se = SE(fit), stored = stored$estimate), digits = 7)
  abundance <- bup(ranef(fit, K = 300))
  cat("largest difference in abundance:", max(abs(abundance - stocks$mean[stocks$model == model])))
  cat("\n")
}
