# Print the VGAM estimates that tests/models/test_huggins.py expects.
# Run from this folder: Rscript measured_fish.R
library(VGAM)

fish <- read.csv("measured_fish.csv")

# VGAM fits capture histories. A removed fish cannot be caught again, but with a separate recapture
# probability the later entries say nothing about first capture, so any mixture of 0 and 1 will do.
set.seed(1)
history <- sapply(1:3, function(pass) {
  ifelse(pass <= fish$pass, pass == fish$pass, rbinom(nrow(fish), 1, 0.5))
})
colnames(history) <- paste0("y", 1:3)

fit <- vglm(
  history ~ log(length), posbernoulli.b(drop.b = TRUE ~ 0, I2 = TRUE), data = fish,
  constraints = list("(Intercept)" = diag(2), "log(length)" = diag(2)), epsilon = 1e-12
)
first_capture <- c("(Intercept):1", "log(length):1")
print(cbind(estimate = coef(fit), se = sqrt(diag(vcov(fit))))[first_capture, ], digits = 7)

caught <- 1 - (1 - plogis(predict(fit)[, 1]))^3
cat("total:", sum(1 / caught), "\ntotal weight:", sum(fish$grams / caught), "\n")
