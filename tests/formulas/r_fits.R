# Writes r_table.csv and r_fits.csv, which test_r_spellings.py reads. Run it in this folder: Rscript r_fits.R
library(splines)
set.seed(1)
n <- 60
d <- data.frame(x = round(rnorm(n), 2), pos.x = round(rexp(n) + 0.1, 2), dose = sample(0:9, n, TRUE),
                class = sample(c("a", "b", "c"), n, TRUE), flag = runif(n) < 0.5, gappy = round(rnorm(n), 2))
d$gappy[1:8] <- NA
d$y <- round(d$x + 0.1 * d$dose + rnorm(n), 2)
d$hits <- rbinom(n, 5, plogis(d$x))
d$misses <- 5 - d$hits
write.csv(d, "r_table.csv", row.names = FALSE)

linear <- c(
  "y ~ dose + I(dose^2)", "y ~ I(-dose^2)", "y ~ I((dose + 1)^-1)", "y ~ I(2^dose^0.5)", "y ~ I(dose^25)",
  "y ~ (x + dose + class)^2", "y ~ . - hits - misses", "log(pos.x) ~ . - hits", "y ~ x + x %in% class", "y ~ class / x",
  "y ~ x + -1", "y ~ x + (dose - 1)", "y ~ 0 + class", "y ~ x * (dose - 1)",
  "y ~ log(pos.x) + sqrt(dose) + exp(x)", "y ~ log(pos.x, 2) + abs(x)", "y ~ log(pos.x, base = 10) + log1p(dose)",
  "y ~ factor(dose)", "y ~ as.factor(hits)", "y ~ relevel(factor(class), ref = 'c')", "y ~ relevel(factor(class), 2)",
  "y ~ relevel(as.factor(hits), ref = '3')", "y ~ factor(class, levels = c('c', 'a', 'b', 'unused'))",
  "y ~ factor(flag, labels = c('off', 'on'))", "y ~ factor(hits, levels = 5:0)",
  "y ~ poly(x, 3)", "y ~ poly(dose, degree = 2, raw = TRUE)", "y ~ poly(x, 2, raw = T) * flag", "y ~ scale(x)",
  "y ~ scale(dose, center = FALSE)", "y ~ scale(dose, scale = FALSE)", "y ~ scale(dose, 2, 3)", "scale(y) ~ x",
  "y ~ ns(x, df = 4)", "y ~ ns(x, 1)", "y ~ splines::ns(x, knots = c(-0.5, 0.5))", "y ~ 0 + ns(x, 3, intercept = TRUE)",
  "y ~ ns(x, 3, Boundary.knots = c(-1, 1))", "y ~ bs(x)", "y ~ bs(x, df = 5)", "y ~ bs(x, knots = 0, degree = 2)",
  "y ~ I(flag == TRUE)", "y ~ I(!flag)", "y ~ I(!x > 0)", "y ~ I(x > 0 & dose < 5)", "y ~ I(x > 0 | dose < 2 & flag)",
  "y ~ I((x > 0) + (dose > 4) + flag)", "y ~ I(-flag)", "y ~ dose + (x + dose > 4)", "y ~ (x > -1)", "y ~ xor(flag, x > 0)",
  "y ~ I(class %in% c('a', 'c'))", "y ~ I(!dose %in% 1:3)", "y ~ I(2 * (dose %% 3))", "y ~ I(dose %/% 4L)",
  "y ~ I(gappy > 0)", "y ~ I(flag & gappy > 0)", "y ~ ifelse(gappy > 0, x, 0)", "y ~ is.na(gappy)", "y ~ scale(gappy)",
  "y ~ ifelse(x > 0, 'up', 'down')", "y ~ pmax(x, 0) + pmin(dose, 3, hits)", "y ~ as.numeric(flag) + round(x)",
  "y ~ I((x - mean(x)) / sd(x))", "y ~ I(dose > median(dose))", "y ~ I(gappy - mean(gappy, na.rm = TRUE))",
  "y ~ cut(dose, c(-Inf, 2, 6, Inf))", "y ~ cut(dose, c(0, 2, 9), right = FALSE, include.lowest = TRUE)",
  "y ~ cut(x, quantile(x), include.lowest = TRUE)", "y ~ cbind(x, dose)", "y ~ sin(2 * pi * dose / 10)",
  "y - x ~ dose", "y^2 ~ x", "y / pos.x ~ x", "-y ~ x", "y + 1 ~ x"
)
binary <- c("cbind(hits, misses) ~ x", "cbind(hits, 5 - hits) ~ class", "y > 0 ~ x", "class == 'b' ~ x", "!flag ~ x",
            "factor(flag, levels = c(TRUE, FALSE)) ~ x")
recorded <- function(formula, family) {
  fit <- glm(as.formula(formula), family, d, control = list(epsilon = 1e-12))
  table <- signif(coef(summary(fit)), 9)
  data.frame(formula, family, rows = nobs(fit), estimates = paste(table[, 1], collapse = " "),
             errors = paste(table[, 2], collapse = " "))
}
fits <- c(lapply(linear, recorded, "gaussian"), lapply(binary, recorded, "binomial"), list(recorded("hits ~ x", "poisson")))
write.csv(do.call(rbind, fits), "r_fits.csv", row.names = FALSE)
