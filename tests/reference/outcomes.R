# Writes outcomes.csv and r_outcomes.json. Run it from this folder: Rscript outcomes.R
suppressMessages({
  library(nnet); library(ordinal); library(pscl); library(survival); library(sandwich)
  library(splines); library(jsonlite)
})
set.seed(35)
n <- 600
d <- data.frame(x = sort(round(rnorm(n), 3)), z = round(rexp(n), 3), g = sample(c("a", "b", "c"), n, TRUE),
                w = sample(1:3, n, TRUE), e = round(runif(n, 0.3, 2), 2), id = sample(60, n, TRUE))
s <- with(d, 0.8 * x - 0.3 * z + 0.5 * (g == "b"))
d$choice <- c("bus", "car", "foot", "rail")[max.col(outer(s, c(0, 1, -0.5, 0.4)) - log(rexp(4 * n)))]
d$grade <- c(1, 2, 5, 10)[findInterval(s + rlogis(n), c(-1, 0, 1.5)) + 1]
d$count <- rnbinom(n, 2, mu = d$e * exp(1 + s / 2)) * (rlogis(n) > d$z / 2 - 1.2)
t <- round(exp(s / 2) * rweibull(n, 1.4) + 0.01, 3)
end <- round(runif(n, 0.3, 3), 3)
d$time <- pmin(t, end)
d$status <- 1 + (t <= end)
d$low <- ifelse(t < 0.25, NA, ifelse(d$w == 1, t, pmin(floor(4 * t) / 4, 2)))
d$high <- ifelse(t < 0.25, 0.25, ifelse(d$w == 1, t, ifelse(t >= 2, NA, d$low + 0.25)))
d$amount <- pmax(round(1000 * (s + rnorm(n))), 0)
write.csv(d, "outcomes.csv", row.names = FALSE, na = "")

new <- d[c(1, 200, 400, 600), ]
tight <- list(reltol = 1e-15, maxit = 1e5)
cases <- list()
keep <- function(name, formula, options, m, estimates, covariance, predicted, more = list()) {
  cases[[name]] <<- c(list(formula = formula, options = options, estimates = unname(estimates),
    errors = unname(sqrt(diag(covariance)))[seq_along(estimates)], log_likelihood = as.numeric(logLik(m)),
    aic = AIC(m), predicted = lapply(predicted, unname)), more)
}
ratio <- function(m, smaller) 2 * as.numeric(logLik(m) - logLik(smaller))

nominal <- function(f) multinom(as.formula(f), d, weights = w, Hess = TRUE, trace = FALSE, reltol = 1e-15, maxit = 1e4)
m <- nominal(f <- "choice ~ x * g + ns(z, df = 2)")
keep("multinomial", f, list(family = "multinomial", weights = "w", tests = I("x:g")), m, c(t(coef(m))), vcov(m),
     list(response = predict(m, new, "probs"), class = as.character(predict(m, new))),
     list(tests = c(ratio(m, nominal("choice ~ 1")), ratio(m, nominal("choice ~ x + g + ns(z, df = 2)")))))

for (link in c("logit", "probit", "cloglog")) {
  graded <- function(f) clm(as.formula(sub("grade", "rank", f)), data = cbind(d, rank = factor(d$grade)), weights = w, link = link)
  m <- graded(f <- "grade ~ x + z + g + offset(log(e))")
  order <- c(4:7, 1:3)
  keep(paste("ordinal", link), f, list(family = "ordinal", link = link, weights = "w", tests = I("g")), m,
       coef(m)[order], vcov(m)[order, order],
       list(response = predict(m, new[names(new) != "grade"])$fit,
            link = drop(model.matrix(~ x + z + g, d)[rownames(new), -1] %*% m$beta) + log(new$e)),
       list(tests = c(ratio(m, graded("grade ~ offset(log(e))")),
                      ratio(m, graded("grade ~ x + z + offset(log(e))")))))
}

two_parts <- function(name, kind, dist, f, link = "logit", options = list(), covariance = vcov, smaller = NULL) {
  # Rows are repeated, since with weights zeroinfl stops 0.01 standard errors short of the maximum.
  rows <- if (is.null(options$weights)) d else d[rep(1:n, d$w), ]
  fit <- function(f) {
    control <- do.call(if (kind == "hurdle") hurdle.control else zeroinfl.control, tight)
    do.call(if (kind == "hurdle") hurdle else zeroinfl, list(as.formula(f), rows, dist = dist, link = link, control = control))
  }
  m <- fit(f)
  family <- paste0(kind, if (dist == "negbin") "-negative-binomial" else "-poisson")
  keep(name, f, c(list(family = family, link = link), options), m, coef(m), covariance(m),
       list(response = predict(m, new), zero = predict(m, new, type = "prob")[, 1]),
       c(if (dist == "negbin") list(theta = unname(m$theta), log_theta_error = unname(m$SE.logtheta)),
         if (!is.null(smaller)) list(tests = c(NA, ratio(m, fit(smaller))))))
}
two_parts("zero-inflated poisson", "zero-inflated", "poisson", "count ~ x + z + offset(log(e))", smaller = "count ~ x + offset(log(e))",
          options = list(tests = I("z")))
two_parts("zero-inflated, clustered", "zero-inflated", "poisson", "count ~ x + g | z", "cloglog", list(cluster = "id"),
          function(m) vcovCL(m, d$id, type = "HC0"))
two_parts("zero-inflated negative binomial", "zero-inflated", "negbin", "count ~ x + z + g + offset(log(e)) | z + x", "probit",
          list(weights = "w", tests = I("zero_x")), smaller = "count ~ x + z + g + offset(log(e)) | z")
two_parts("hurdle poisson", "hurdle", "poisson", "count ~ x + g | 0 + z + offset(e)", options = list(cov = "robust"), covariance = sandwich)
two_parts("hurdle negative binomial", "hurdle", "negbin", "count ~ x * z + offset(log(e)) | g + z")

censored <- function(name, dist, f, options = list(), ...) {
  m <- survreg(as.formula(f), d, dist = dist, ...)
  at <- if (dist == "gaussian") c(0, 500) else c(0.5, 2)
  lp <- unname(m$linear.predictors[as.integer(rownames(new))])
  keep(name, f, c(list(family = dist), options), m, c(coef(m), if (dist != "exponential") log(m$scale)), vcov(m),
       list(link = lp, response = if (dist == "gaussian") lp else exp(lp),
            quantiles = sapply(c(0.1, 0.5), qsurvreg, lp, m$scale, dist),
            times = 1 - sapply(at, psurvreg, lp, m$scale, dist)),
       list(times = at, tests = I(2 * diff(m$loglik))))
}
for (dist in c("weibull", "loglogistic", "lognormal", "exponential")) {
  censored(dist, dist, "Surv(time, status) ~ x + g + offset(log(e))", list(weights = "w"), weights = d$w)
  censored(paste(dist, "intervals"), dist, "Surv(low, high, type = 'interval2') ~ x + z")
}
censored("weibull left", "weibull", "Surv(pmax(time, 0.3), time > 0.3, type = 'left') ~ x")
censored("weibull clustered", "weibull", "Surv(time, status == 2) ~ x + z", list(cluster = "id"), cluster = d$id)
cases[["weibull clustered"]]$errors <- cases[["weibull clustered"]]$errors * sqrt(60 / 59) # as vcovCL has it
censored("lognormal robust", "lognormal", "Surv(time) ~ x + z", list(cov = "robust"), robust = TRUE)
censored("tobit", "gaussian", "Surv(amount, amount > 0, type = 'left') ~ x + z + g")

write_json(cases, "r_outcomes.json", digits = 10, auto_unbox = TRUE, na = "null")
