# Simulates four completed tables, and pools R's predictions, marginal effects and Kaplan-Meier curves on them.
# Run `Rscript reporting.R` in this folder; it writes reporting_tables.csv and reporting.json.
library(survival)
library(splines)
set.seed(14)
n <- 160
m <- 4
x <- rnorm(n)
z <- rnorm(n)
g <- sample(c("a", "b", "c"), n, TRUE)
eta <- 0.7 * x - 0.4 * z + 0.3 * x * z + 0.6 * (g == "b")
exposure <- round(runif(n, 1, 3), 2)
full <- data.frame(
  x = round(x, 3), z = round(z, 3), g = g, exposure = exposure, w = round(runif(n, 1, 4) * exp(z / 2), 2),
  y = rbinom(n, 1, plogis(eta)), count = rpois(n, exposure * exp(eta / 2)),
  grade = findInterval(eta + rlogis(n), c(-0.5, 1)), time = ceiling(10 * rexp(n, exp(eta / 2))), event = rbinom(n, 1, 0.7)
)
tables <- lapply(1:m, function(i) {
  table <- full
  table$x[1:40] <- round(x[1:40] + rnorm(40, 0, 0.7), 3)
  table$g[31:55] <- sample(c("a", "b", "c"), 25, TRUE)
  table
})
write.csv(cbind(table = rep(1:m, each = n), do.call(rbind, tables)), "reporting_tables.csv", row.names = FALSE, quote = FALSE)

# `analysis` gives one table's estimates and standard errors.
rubin <- function(analysis) {
  each <- lapply(tables, analysis)
  q <- do.call(rbind, lapply(each, function(one) as.vector(one[[1]])))
  u <- do.call(rbind, lapply(each, function(one) as.vector(one[[2]])^2))
  list(estimate = colMeans(q), std_error = sqrt(colMeans(u) + (1 + 1 / m) * apply(q, 2, var)))
}
delta <- function(f, b, V) {
  J <- sapply(seq_along(b), function(j) (f(replace(b, j, b[j] + 1e-4)) - f(replace(b, j, b[j] - 1e-4))) / 2e-4)
  list(f(b), sqrt(diag(J %*% V %*% t(J))))
}
# The effects of x, and of b and c against a; `response(b, table)` has a column for each level of the outcome.
effects <- function(response, b, V, table, w = rep(1, n)) {
  average <- function(b, ...) colSums(w * as.matrix(response(b, do.call(transform, list(table, ...))))) / sum(w)
  delta(function(b) c(
    (average(b, x = table$x + 1e-4) - average(b, x = table$x - 1e-4)) / 2e-4,
    average(b, g = "b") - average(b, g = "a"), average(b, g = "c") - average(b, g = "a")
  ), b, V)
}
design <- function(formula, table) model.matrix(formula, transform(table, g = factor(g, c("a", "b", "c"))))
new <- data.frame(x = c(-1, 0.3, 2), z = c(0.5, 0, -1), g = c("a", "b", "c"), exposure = c(1, 2, 3))
logistic <- y ~ x * z + I(x^2) + g
rate <- count ~ x + g + offset(log(exposure))
risk <- function(b, table) plogis(design(logistic, table) %*% b)
ordinal <- function(b, table) {
  below <- plogis(outer(-drop(design(~ x + g, table)[, -1] %*% b[1:3]), b[4:5], "+"))
  cbind(below, 1) - cbind(0, below)
}
multinomial <- function(b, table) {
  odds <- cbind(1, exp(design(~ x + g, table) %*% matrix(b, ncol = 2)))
  odds / rowSums(odds)
}
polr_of <- function(t) MASS::polr(factor(grade) ~ x + g, t, Hess = TRUE, control = list(reltol = 1e-14))

out <- list(
  logistic_predict = rubin(function(t) predict(glm(logistic, binomial, t), new, "response", se.fit = TRUE)),
  logistic_link = rubin(function(t) predict(glm(logistic, binomial, t), new, se.fit = TRUE)),
  rate_predict = rubin(function(t) predict(glm(rate, poisson, t), new, "response", se.fit = TRUE)),
  cox_link = rubin(function(t) predict(coxph(Surv(time, event) ~ x + g, t), new, se.fit = TRUE, reference = "zero")),
  ordinal_predict = rubin(function(t) {
    fit <- polr_of(t)
    delta(function(b) c(base::t(ordinal(b, new))), c(coef(fit), fit$zeta), vcov(fit))
  }),
  logistic_contrast = rubin(function(t) {
    fit <- glm(logistic, binomial, t)
    delta(function(b) c(b["gb"] - b["gc"], b["x"] + 2 * b["x:z"], exp(b["x"]) / b["z"]), coef(fit), vcov(fit))
  }),
  logistic_effects = rubin(function(t) {
    fit <- glm(logistic, binomial, t)
    effects(risk, coef(fit), vcov(fit), t)
  }),
  weighted_effects = rubin(function(t) {
    fit <- survey::svyglm(logistic, survey::svydesign(~1, weights = ~w, data = t), family = quasibinomial)
    effects(risk, coef(fit), vcov(fit), t, t$w)
  }),
  spline_effects = rubin(function(t) {
    formula <- count ~ bs(x, knots = 0, Boundary.knots = c(-5, 5)) + g + offset(log(exposure))
    fit <- glm(formula, poisson, t)
    effects(function(b, table) table$exposure * exp(design(formula, table) %*% b), coef(fit), vcov(fit), t)
  }),
  ordinal_effects = rubin(function(t) {
    fit <- polr_of(t)
    effects(ordinal, c(coef(fit), fit$zeta), vcov(fit), t)
  }),
  multinomial_effects = rubin(function(t) {
    fit <- nnet::multinom(factor(grade) ~ x + g, t, trace = FALSE, reltol = 1e-14)
    effects(multinomial, c(base::t(coef(fit))), vcov(fit), t)
  }),
  # log(-log S) at the times 2, 5 and 12, for a, b and c in turn.
  survival = rubin(function(t) {
    curve <- summary(survfit(Surv(time, event) ~ g, t), times = c(2, 5, 12))
    list(log(-log(curve$surv)), curve$std.err / abs(curve$surv * log(curve$surv)))
  })
)
jsonlite::write_json(out, "reporting.json", digits = 9, pretty = TRUE)
