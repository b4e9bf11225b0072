# Simulates three completed tables, fits each family in R, and pools by Rubin's rules.
# Run in this folder: Rscript families.R. It writes families_tables.csv and families.json.
library(survival)
set.seed(14)
n <- 160
m <- 3
x <- rnorm(n)
g <- sample(c("a", "b", "c"), n, TRUE)
site <- sample(1:3, n, TRUE)
exposure <- round(runif(n, 0.5, 3), 1)
eta <- 0.6 * x + 0.5 * (g == "b")
data <- data.frame(
  x, g, site, exposure,
  time = ceiling(6 * rexp(n, site * exp(eta) / 2)), # whole numbers, so with many ties
  event = rbinom(n, 1, 0.7),
  count = rnbinom(n, mu = exposure * exp(eta), size = 1.5),
  grade = findInterval(eta + rlogis(n), c(-1, 0.3, 1.5)) + 1,
  w = round(runif(n, 0.5, 3), 1)
)
holes <- sample(n, 40)
tables <- lapply(1:m, function(i) {
  data$x[holes] <- 0.6 * x[holes] + 0.8 * rnorm(40)
  data$x <- round(data$x, 2)
  data
})
write.csv(do.call(rbind, Map(cbind, table = 1:m, tables)), "families_tables.csv", row.names = FALSE, quote = FALSE)

read_fit <- function(fit) {
  if (inherits(fit, "multinom")) return(list(c(t(coef(fit))), diag(vcov(fit))))
  if (inherits(fit, "polr")) return(list(c(coef(fit), fit$zeta), diag(vcov(fit))))
  if (inherits(fit, "negbin")) {
    return(list(c(coef(fit), log(fit$theta)), c(diag(vcov(fit)), (fit$SE.theta / fit$theta)^2)))
  }
  list(coef(fit), diag(vcov(fit)))
}

pooled <- function(analysis) {
  each <- lapply(tables, function(d) read_fit(analysis(d, ~ g + x)))
  estimates <- sapply(each, `[[`, 1)
  total <- rowMeans(sapply(each, `[[`, 2)) + (1 + 1 / m) * apply(estimates, 1, var)
  first <- tables[[1]]
  list(
    estimate = unname(rowMeans(estimates)), std_error = unname(sqrt(total)),
    deviance_of_g = 2 * as.numeric(logLik(analysis(first, ~ g + x)) - logLik(analysis(first, ~x)))
  )
}

with_terms <- function(formula, terms) {
  as.formula(paste(formula, "+", deparse(terms[[2]])), env = parent.frame())
}
analyses <- list(
  cox = function(d, t) coxph(with_terms("Surv(time, event) ~ 1", t), d),
  cox_strata = function(d, t) coxph(with_terms("Surv(time, event + 1) ~ strata(site) + offset(log(exposure))", t), d),
  cox_weights = function(d, t) coxph(with_terms("Surv(time, event) ~ strata(site)", t), d, weights = w, robust = FALSE),
  cox_robust = function(d, t) coxph(with_terms("Surv(time, event) ~ strata(site)", t), d, weights = w, robust = TRUE),
  gaussian = function(d, t) lm(with_terms("time ~ offset(exposure)", t), d),
  binomial = function(d, t) glm(with_terms("event ~ offset(log(exposure))", t), binomial, d),
  poisson = function(d, t) glm(with_terms("count ~ offset(log(exposure))", t), poisson, d),
  negative_binomial = function(d, t) MASS::glm.nb(with_terms("count ~ offset(log(exposure))", t), d),
  negative_binomial_weights = function(d, t) MASS::glm.nb(with_terms("count ~ 1", t), d, weights = w),
  ordinal = function(d, t) MASS::polr(with_terms("factor(grade) ~ offset(log(exposure))", t), d, Hess = TRUE),
  ordinal_weights = function(d, t) MASS::polr(with_terms("factor(grade) ~ 1", t), d, weights = w, Hess = TRUE),
  multinomial = function(d, t) nnet::multinom(with_terms("factor(grade) ~ 1", t), d, Hess = TRUE, trace = FALSE),
  multinomial_weights = function(d, t) {
    nnet::multinom(with_terms("factor(grade) ~ 1", t), d, weights = w, Hess = TRUE, trace = FALSE)
  }
)
writeLines(jsonlite::toJSON(lapply(analyses, pooled), digits = 8, auto_unbox = TRUE, pretty = TRUE), "families.json")
