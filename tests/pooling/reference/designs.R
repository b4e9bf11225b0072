# Simulates three completed tables, and pools lme4's and survey's fits to them by Rubin's rules.
# Run `Rscript designs.R` in this folder. It writes designs_tables.csv and designs.json.
suppressMessages({library(lme4); library(survey); library(jsonlite)})
set.seed(14)
n <- 300
school <- sample(24, n, TRUE, prob = runif(24, 0.3, 1))
d <- data.frame(school, room = sample(3, n, TRUE), rater = sample(9, n, TRUE), region = (school - 1) %/% 4,
                psu = (school - 1) %% 4, x = rnorm(n), z = rnorm(24)[school], exposure = runif(n, 0.5, 2))
signal <- with(d, 0.5 * x + 0.4 * z + rnorm(24)[school] + 0.6 * rnorm(24)[school] * x +
                 0.7 * rnorm(72)[3 * school - 3 + room] + 0.6 * rnorm(9)[rater])
d$y <- signal + rnorm(n)
d$sick <- rbinom(n, 1, plogis(signal / 2))
d$visits <- rpois(n, d$exposure * exp(signal / 3))
d$cost <- rgamma(n, 4, 4 / exp(signal / 4)) + 0.01
d$time <- ceiling(10 * rexp(n, exp(signal / 3)))
d$died <- rbinom(n, 1, 0.7)
d$grade <- findInterval(signal + rlogis(n), c(-1, 0.3, 1.5))
d$w <- 100 * exp(0.5 * rnorm(n) + 0.2 * d$y)
d$w_zero <- d$w * (d$school != 3 & runif(n) > 0.1)
d$y_part <- ifelse(d$school %in% c(2, 21:24) | runif(n) < 0.2, NA, d$y)
holes <- runif(n) < 0.25
tables <- lapply(1:3, function(at) {
  d$x[holes] <- 0.7 * d$x[holes] + rnorm(sum(holes), sd = 0.7)
  round(cbind(table = at, d), 3)
})
write.csv(do.call(rbind, tables), "designs_tables.csv", row.names = FALSE, quote = FALSE, na = "")

pool <- function(fit, values = coef) {
  fits <- lapply(tables, fit)
  estimates <- sapply(fits, values)
  within <- rowMeans(sapply(fits, function(one) diag(as.matrix(vcov(one)))))
  pooled <- list(estimate = rowMeans(estimates), std_error = sqrt(within + 4 / 3 * apply(estimates, 1, var)))
  first <- fits[[1]]
  if (inherits(first, "merMod")) {
    parts <- as.data.frame(VarCorr(first))
    pooled$components <- as.list(rowMeans(sapply(fits, function(one) as.data.frame(VarCorr(one))$vcov)))
    names(pooled$components) <- paste(parts$grp, parts$var1, parts$var2)
  } else {
    pooled$df <- if (inherits(first, "svycoxph")) first$degf.resid else first$df.residual
  }
  pooled
}
mixed <- function(formula) pool(function(t) lmer(formula, t), fixef)
full <- function(t, weights = ~w) svydesign(~psu, strata = ~region, weights = weights, nest = TRUE, data = t)
results <- list(
  intercept = mixed(y ~ x + z + (1 | school)),
  slope = mixed(y ~ x + z + (1 + x | school)),
  uncorrelated = mixed(y ~ x + z + (1 | school) + (0 + x | school)),
  nested = mixed(y ~ x + z + (1 | school / room)),
  crossed = mixed(y ~ x + z + (1 + x | school) + (1 | rater)),
  offset = mixed(y ~ x + z + offset(exposure) + (1 | school)),
  gaussian = pool(function(t) svyglm(y ~ x + z, full(t))),
  weights = pool(function(t) svyglm(y ~ x + z, svydesign(~1, weights = ~w, data = t))),
  cluster = pool(function(t) svyglm(y ~ x + z, svydesign(~school, weights = rep(1, n), data = t))),
  strata = pool(function(t) svyglm(y ~ x + z, svydesign(~1, strata = ~region, weights = ~w, data = t))),
  zeros = pool(function(t) suppressWarnings(svyglm(y ~ x + z, full(t, ~w_zero)))),
  subpopulation = pool(function(t) svyglm(y_part ~ x + z, full(t))),
  binomial = pool(function(t) svyglm(sick ~ x + z, full(t), family = quasibinomial())),
  poisson = pool(function(t) svyglm(visits ~ x + z + offset(log(exposure)), full(t), family = quasipoisson())),
  gamma = pool(function(t) svyglm(cost ~ x + z, full(t), family = Gamma("log"))),
  cox = pool(function(t) svycoxph(Surv(time, died) ~ x + z, full(t))),
  cox_strata = pool(function(t) svycoxph(Surv(time, died) ~ x + z + strata(room), full(t))),
  ordinal = pool(function(t) svyolr(factor(grade) ~ x + z, full(t)))
)
results$versions <- lapply(c(lme4 = "lme4", survey = "survey"), function(name) format(packageVersion(name)))
write_json(results, "designs.json", digits = 8, auto_unbox = TRUE, pretty = TRUE)
