# Writes smooths.csv and r_smooths.json. Run it in this folder: Rscript smooths.R
library(mgcv)
library(jsonlite)
set.seed(37)
n <- 900
d <- data.frame(x = round(runif(n, 0, 10), 2), z = round(rnorm(n), 2), v = round(rexp(n), 2),
                month = sample(12, n, TRUE), g = sample(c("a", "b", "c"), n, TRUE),
                id = sample(60, n, TRUE), w = sample(3, n, TRUE))
eta <- with(d, 0.7 * sin(x) + 0.3 * z * cos(x / 3) + 0.3 * (g == "b") * sqrt(x) + 0.4 * cos(month / 2))
d$y <- round(eta + rnorm(n, sd = 0.5), 3)
d$count <- rpois(n, exp(eta))
d$over <- rnbinom(n, mu = exp(eta + 1), size = 2)
d$yes <- rbinom(n, 1, plogis(1.5 * eta))
d$cost <- signif(rgamma(n, 0.6, 0.6 / exp(eta)), 4)
d$time <- signif(rexp(n, exp(eta)), 6)
d$status <- rbinom(n, 1, 0.8)
d$y[which.max(d$x)] <- NA  # the knots are those of the rows used
write.csv(d, "smooths.csv", row.names = FALSE, na = "")
d$g <- factor(d$g)
new <- d[1:8, ]
new$x[1:2] <- c(-2, 13)
new$month[3:4] <- c(0, 15)

# `bam` holds the information as pilotglm does. Otherwise, the two agree only closely.
case <- function(formula, family, options, by = gam, ours = formula, ...) {
  given <- list(as.formula(formula), family = family, data = d, ...,
                method = if (identical(by, bam)) "fREML" else "REML",
                control = list(epsilon = 1e-11, newton = list(conv.tol = 1e-9)))
  fit <- suppressWarnings(do.call(by, given))
  at <- predict(fit, new, se.fit = TRUE)
  table <- summary(fit)$s.table
  list(formula = ours, options = options, edf = I(unname(table[, "edf"])), p_values = I(unname(table[, 4])),
       predictions = as.numeric(at$fit), errors = as.numeric(at$se.fit), df = sum(fit$edf),
       deviance = deviance(fit), intercept = unname(coef(fit)[1]))
}
plain <- list(family = "gaussian")
cases <- list(
  cr = case("y ~ s(x, bs = 'cr') + g", gaussian(), plain),
  ps = case("y ~ s(x, bs = 'ps', k = 14) + s(v, bs = 'ps')", gaussian(), plain),
  cc = case("y ~ s(month, bs = 'cc', k = 7) + s(x, bs = 'cr', k = 8)", gaussian(), plain),
  by_factor = case("y ~ g + s(x, bs = 'cr', by = g)", gaussian(), plain),
  by_number = case("y ~ s(x, bs = 'cr') + s(x, bs = 'cr', k = 5, by = z)", gaussian(), plain),
  te = case("y ~ te(x, z, k = c(7, 4))", gaussian(), plain),
  te_by = case("y ~ g + te(x, month, bs = c('cr', 'cc'), k = c(6, 4), by = g)", gaussian(), plain),
  knots = case("y ~ s(x, bs = 'cr', k = 5)", gaussian(), plain, knots = list(x = c(0, 2, 4, 7, 10)),
               ours = "y ~ s(x, knots = c(0, 2, 4, 7, 10))"),
  weights = case("y ~ s(x, bs = 'cr') + offset(z / 4)", gaussian(), c(plain, weights = "w"), weights = d$w),
  poisson = case("count ~ s(x, bs = 'cr') + s(month, bs = 'cc') + z", poisson(), list(family = "poisson"), bam),
  binomial = case("yes ~ te(x, z) + g", binomial(), list(family = "binomial"), bam),
  near_poisson = case("count ~ s(x, bs = 'cr') + s(month, bs = 'cc') + z", poisson(), list(family = "poisson")),
  near_gamma = case("cost ~ s(x, bs = 'cr') + s(month, bs = 'cr')", Gamma("log"), list(family = "gamma", link = "log")),
  near_quasi = case("over ~ s(x, bs = 'cr')", quasipoisson(), list(family = "quasipoisson")),
  near_theta = case("over ~ s(x, bs = 'cr')", nb(), list(family = "negative-binomial")),
  near_cox = case("time ~ s(x, bs = 'cr') + z", cox.ph(), list(family = "cox"), weights = d$status,
                  ours = "Surv(time, status) ~ s(x) + z")
)
write_json(cases, "r_smooths.json", digits = 10, auto_unbox = TRUE)
