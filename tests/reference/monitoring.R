# Print the glmmTMB estimates that tests/mixed/test_monitoring.py expects.
# Run from this folder: Rscript monitoring.R
library(glmmTMB)

visits <- read.csv("monitoring.csv")
passes <- colSums(visits[c("p1", "p2", "p3")])

# With one capture probability, the likelihood factors into the split of each catch between the
# passes and the total catch. The first gives the probability, and glmmTMB fits the second.
detection <- function(p) 1 - (1 - p)^3
loglik <- function(p) sum(passes * log(p * (1 - p)^(0:2) / detection(p)))
p <- optimize(loglik, c(0.01, 0.99), maximum = TRUE, tol = 1e-10)$maximum
cat("logit p:", qlogis(p), "\n")

visits$total <- rowSums(visits[c("p1", "p2", "p3")])
visits$exposure <- log(visits$area * detection(p))
visits$visit <- seq_len(nrow(visits))
trend <- total ~ I(year - 2005) + (1 | site) + (1 | year) + offset(exposure)

show <- function(title, fit) {
  cat("\n", title, "\n", sep = "")
  print(coef(summary(fit))$cond[, 1:2], digits = 6)
  print(sapply(VarCorr(fit)$cond, attr, "stddev"), digits = 4)
  if (family(fit)$family == "nbinom2") cat("size:", sigma(fit), "\n")
}
show("Negative binomial, ML", glmmTMB(trend, visits, family = nbinom2))
show("Negative binomial, REML", glmmTMB(trend, visits, family = nbinom2, REML = TRUE))
show(
  "Poisson with a random effect for each visit, ML",
  glmmTMB(update(trend, . ~ . + (1 | visit)), visits, family = poisson)
)
