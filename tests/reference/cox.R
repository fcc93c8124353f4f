# Writes cox.csv and r_cox.json. Run it from this folder: Rscript cox.R
suppressMessages({library(survival); library(splines); library(jsonlite)})
set.seed(36)
n <- 500
d <- data.frame(x = sort(round(rnorm(n), 3)), z = round(rexp(n), 3), g = sample(c("a", "b", "c"), n, TRUE),
                b = rbinom(n, 1, 0.4), s = sample(3, n, TRUE), w = sample(1:3, n, TRUE),
                e = round(runif(n, 0.3, 2), 2), id = sample(60, n, TRUE), set = sample(rep(1:125, 4)))
t <- with(d, rweibull(n, 0.7 + s / 2) * exp(-0.6 * x + 0.3 * z - 0.4 * (g == "b")))
end <- runif(n, 0.3, 3)
d$time <- round(pmin(t, end), 4) + 1e-4
d$month <- ceiling(6 * d$time)
d$status <- 1 * (t <= end)
d$entry <- floor(runif(n) * d$month) * rbinom(n, 1, 0.6)
d$age <- round(runif(n, 40, 43), 1)
write.csv(d, "cox.csv", row.names = FALSE)

new <- d[c(1, 200, 400, 500), ]
cases <- list()
keep <- function(name, formula, ties = "efron", options = list(), times = NULL, groups = NULL, rows = d) {
  weighted <- !is.null(options$weights)
  rows$v <- if (weighted) as.numeric(rows$w) else 1
  fit <- function(f, robust = FALSE) {
    arguments <- list(f, rows, weights = quote(v), ties = ties, robust = robust, model = TRUE,
                      control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
    do.call(coxph, c(arguments, if (robust && !is.null(options$cluster)) list(cluster = quote(id))))
  }
  plain <- fit(f <- as.formula(formula))
  m <- if (is.null(options$cov) && is.null(options$cluster)) plain else fit(f, TRUE)
  found <- list(formula = formula, options = c(list(family = "cox", ties = ties), options),
    estimates = I(unname(coef(m))), errors = I(unname(sqrt(diag(vcov(m))))), log_likelihood = m$loglik[2],
    aic = AIC(plain), tests = I(2 * c(diff(m$loglik), sapply(options$tests, function(term)
      m$loglik[2] - fit(update(f, paste(". ~ . -", term)))$loglik[2], USE.NAMES = FALSE, simplify = FALSE), recursive = TRUE)),
    proportional_hazards = I(unname(cox.zph(plain)$table[, 1])), concordance = unname(concordance(plain)$concordance))
  if (!is.null(times)) {
    curve <- function(k) survfit(plain, new[k, ], se.fit = FALSE)
    found$times <- times
    found$survival <- t(sapply(1:4, function(k) summary(curve(k), times = times)$surv))
    found$medians <- sapply(1:4, function(k) unname(quantile(curve(k), 0.5, conf.int = FALSE)))
  }
  if (!is.null(groups)) {
    found$log_rank <- survdiff(update(f, paste(". ~", groups)), rows)$chisq
    found$kaplan_meier <- summary(survfit(update(f, . ~ g), rows), times = times[1])$surv
  }
  cases[[name]] <<- found
}

keep("plain", "Surv(time, status) ~ x + z + g + b", options = list(tests = c("g", "z")), times = c(0.3, 1.2), groups = "g")
keep("Efron's ties", "Surv(month, status) ~ x * g + log(z + 1)", times = c(2, 7), groups = "g")
keep("Breslow's ties", "Surv(month, status) ~ x + g + ns(z, knots = 1, Boundary.knots = c(0, 4))", "breslow", times = c(2, 7))
keep("strata", "Surv(month, status) ~ x + g + strata(s)", times = c(2, 7), groups = "g + strata(s)")
keep("slopes by stratum", "Surv(time, status) ~ z + x:strata(s) + strata(s) + strata(b)")
keep("matched sets", "Surv(time, status) ~ x + z + strata(set)")
keep("weights and an offset", "Surv(month, status) ~ x + g + offset(log(e))", options = list(weights = "w", tests = I("g")))
keep("late entry", "Surv(entry, month, status) ~ x + z + strata(s, b)", times = c(2, 5))
keep("age as time", "Surv(age, age + month / 10, status) ~ x + g", "breslow")
keep("no censoring", "Surv(time) ~ x + b")
keep("robust", "Surv(month, status) ~ x + g + strata(s)", options = list(cov = "robust", weights = "w"))
keep("clustered", "Surv(entry, month, status) ~ x + z + g", options = list(cluster = "id", weights = "w"))
keep("clustered, Breslow", "Surv(month, status) ~ x + b + strata(s)", "breslow", list(cluster = "id"))
keep("frequencies", "Surv(month, status) ~ x + g", options = list(frequencies = "w", cov = "robust"),
     times = c(2, 7), groups = "g", rows = d[rep(1:n, d$w), ])
write_json(cases, "r_cox.json", digits = 12, auto_unbox = TRUE, na = "null")
