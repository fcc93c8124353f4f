# Writes policies.csv and R's answers on it: r_values.json for expressions, r_analyses.json for fits.
# Run in this folder: Rscript analyses.R (needs MASS, sandwich and jsonlite).
library(splines)
set.seed(15)
n <- 1200
d <- data.frame(
  x = round(sort(rnorm(n)), 3), z = round(rexp(n) + 0.1, 3), age = sample(18:90, n, TRUE),
  a = sample(c("p", "q", "r"), n, TRUE), b = sample(c("u", "v"), n, TRUE),
  k = sample(c(2, 10, 1, 5), n, TRUE), w = sample(0:6, n, TRUE), e = round(runif(n, 0.2, 2), 2),
  firm = sprintf("f%02d", sample(70, n, TRUE)), week = sample(55, n, TRUE),
  code = sample(c("1", "2.5", "7", "none"), n, TRUE),
  day = as.Date("1969-12-01") + sample(0:20000, n, TRUE),
  at = format(as.POSIXct("2020-12-25", "UTC") + sample(0:4e7, n), "%Y-%m-%d %H:%M:%S")
)
eta <- 0.3 * d$x - 0.1 * d$z + 0.2 * (d$a == "q") + sin(d$age / 12) / 3 +
  rnorm(70, 0, 0.3)[factor(d$firm)] + rnorm(55, 0, 0.2)[d$week]
d$s <- rbinom(n, d$w, plogis(eta))
d$event <- rbinom(n, 1, plogis(eta))
d$count <- rnbinom(n, size = 3, mu = d$e * exp(1.5 + eta / 2))
d$size <- round(rgamma(n, 8, 8 / exp(1 + eta / 2)), 3)
d$z[seq(5, n, 19)] <- NA
d$b[seq(9, n, 13)] <- NA
d$count[c(1, n)] <- NA  # so that the ends of x's range lie in incomplete rows
d$firm[seq(3, n, 101)] <- NA
write.csv(d, "policies.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("policies.csv", colClasses = c(day = "Date"))
d$at <- as.POSIXct(d$at, "UTC")
attr(d$at, "tzone") <- "America/New_York"

# The parts of a date, which base R has only as formats.
part <- function(code) function(x) as.numeric(format(x, code))
year <- part("%Y"); month <- part("%m"); day <- part("%d"); yday <- part("%j")
weekday <- part("%u"); hour <- part("%H"); minute <- part("%M")
wday <- function(x) part("%w")(x) + 1
quarter <- function(x) (month(x) + 2) %/% 3

write_json <- function(rows, path) {
  lines <- vapply(rows, jsonlite::toJSON, "", auto_unbox = TRUE, digits = I(12), na = "null")
  writeLines(c("[", paste(lines, collapse = ",\n"), "]"), path)
}

shown <- d[sort(c(seq(5, n, 95), seq(9, n, 117), 1:6 * 200)), ]
values <- function(text) {
  value <- suppressWarnings(eval(str2lang(text), shown))
  list(
    text = text, rows = I(as.integer(rownames(shown)) - 1),
    values = I(if (is.factor(value) || is.character(value)) as.character(value) else as.numeric(value)),
    levels = I(as.character(levels(value)))
  )
}
write_json(lapply(c(
  "log1p(z)", "log10(z)", "log2(z)", "log(z, 3)", "log(base = 10, z)", "log(z, b = exp(1))",
  "expm1(x)", "sign(x)", "sin(x)", "cos(x)", "tan(x)", "tanh(x)", "asinh(x)", "trunc(x * 3)",
  "floor(x * 3)", "ceiling(x * 3)", "round(age / 2)", "round(age, -1)", "round(x, 2)",
  "round(e, digits = 1)", "round(age / 100 + 0.005, 2)", "as.integer(x * 3)",
  "pmin(z, 1)", "pmax(x, z, 0.5)", "pmin(z, 1, na.rm = TRUE)", "pmax(z, x, na.rm = T)",
  "age %% 7", "-age %% 7", "x %% -0.4", "age %/% 10", "2 * age %% 10", "pmin(age, Inf)", "x > -Inf",
  "a %in% c('p', 'r')", "b %in% 'u'", "!b %in% c('u', NA)", "k %in% 1:5", "k %in% c('2', '10')",
  "z %in% c(NA, 1)", "code %in% c(1, 7)", "age %% 2 %in% 0", "k * 2 %in% c(2, 4)",
  "floor(z) %in% c(0, 2)", "is.na(z)", "!is.na(b)", "is.na(log(x))", "is.na(z + x)",
  "z > 1 | x > 0", "z > 1 & b == 'u'", "x > 0 & log(x) > -1", "TRUE + FALSE + 5L * k",
  "ifelse(b == 'u', 1, 0)", "ifelse(is.na(z), 0, z)", "ifelse(x > 0, log(x), z)",
  "ifelse(no = age, yes = NA, test = x > 0)", "ifelse(z > 1, 'high', 'low')",
  "ifelse(k > 2, 'many', k)", "ifelse(is.na(b), 'unknown', b)", "ifelse(x > 0, a, b)",
  "ifelse(x < -1, 'low', ifelse(x < 1, 'mid', 'high')) == 'mid'",
  "cut(age, c(17, 25, 50, Inf))", "cut(age, c(50, 30, 70), right = FALSE)",
  "cut(k, c(1, 2, 10), include.lowest = TRUE)", "cut(k, c(1, 2, 10), right = F, include.lowest = T)",
  "cut(z, breaks = c(-Inf, 0.33333, 1000, 1e5))", "cut(x, c(-5, 1.0001, 1.0002, 5))",
  "cut(x, c(-5, -0.123456, 12345.6), dig.lab = 5)", "cut(age, seq(0, 100, by = 20), labels = FALSE)",
  "cut(age, c(0, 30, 60, 99), c('young', 'middle', 'old'))", "cut(x, seq(-1, 1, length.out = 4))",
  "cut(e, c(0, seq(0.5, 1.1, 0.2), Inf))", "cut(age, c(0, 30, 60, 99), labels = c('a', 'b', 'a'))",
  "factor(a, levels = c('r', 'p'))", "factor(k, c(10, 1, 2, 5))", "factor(k, levels = c('5', '1'))",
  "factor(k, levels = c(1, 2), labels = c('one', 'two'))", "factor(x > 0, c(TRUE, FALSE), c('y', 'n'))",
  "factor(k / 10, levels = seq(0.1, 0.5, 0.1))", "factor(k / 10 + 0.2, c(0.3, 0.7))",
  "day >= as.Date('2000-01-01')", "as.numeric(code)", "as.numeric(x > 0)", "as.numeric(as.character(factor(k)))", "as.numeric(day)",
  "as.numeric(at)", "as.numeric(factor(a, levels = c('r', 'q', 'p')))",
  "as.numeric(cut(age, c(20, 40, 80)))", "year(day)", "quarter(day)", "month(day)", "day(day)",
  "yday(day)", "weekday(day)", "wday(day)", "weekdays(day)", "months(day)", "year(at)", "month(at)",
  "weekday(at)", "hour(at)", "minute(at)"
), values), "r_values.json")

new <- d[c(2, 300, 600, 900, 1100), ]
new$x <- c(-5, -1, 0.2, 2, 6); new$z <- c(0.01, 0.5, 1, 4, 15); new$age <- c(5, 18, 40, 90, 120)
new$a <- c("p", "q", "p", "q", "p"); new$b <- "u"; new$k <- c(1, 2, 5, 2, 1)

case <- function(formula, family, ..., link = NULL) {
  options <- c(list(family = family, ...), if (!is.null(link)) list(link = link))
  if (!is.null(options$frequencies)) d <- d[rep(seq_len(n), d[[options$frequencies]]), ]
  d[["firm:b"]] <- interaction(d$firm, d$b)
  complete <- complete.cases(d[c("x", options$cluster)])
  d$prior <- if (is.null(options$weights)) 1 else eval(str2lang(options$weights), d)
  d$chosen <- complete & d$prior > 0 & if (is.null(options$where)) TRUE else eval(str2lang(options$where), d)
  if (grepl("cbind", formula)) d$chosen <- d$chosen & d$w > 0
  in_r <- as.formula(formula, environment())
  tight <- glm.control(1e-13, 200)
  if (family == "negative-binomial") {
    fit <- eval(bquote(MASS::glm.nb(in_r, d, prior, chosen, control = tight, link = .(as.name(c(link, "log")[1])))))
  } else {
    r_family <- if (family == "gamma") Gamma(link) else get(family)()
    fit <- glm(in_r, r_family, d, prior, chosen, control = tight)
  }
  known <- family %in% c("binomial", "poisson", "negative-binomial")
  dispersion <- if (known) 1 else sum(residuals(fit, "pearson")^2) / fit$df.residual
  covariance <- summary(fit, dispersion = dispersion)$cov.scaled
  if (identical(options$cov, "robust")) covariance <- sandwich::sandwich(fit)
  groups <- d[rownames(model.frame(fit)), options$cluster, drop = FALSE]
  if (length(groups)) covariance <- sandwich::vcovCL(fit, groups, type = "HC0")
  columns <- attr(model.matrix(fit), "assign")
  tested <- c(list(columns > 0), lapply(match(drop.scope(fit), labels(terms(fit))), `==`, columns))
  refit <- function(kept) {
    glm.fit(model.matrix(fit)[, kept, drop = FALSE], fit$y, fit$prior.weights, offset = fit$offset,
            mustart = fitted(fit), family = fit$family, control = tight)$deviance
  }
  # R's predict would take a summary or the levels of the new rows, so those formulas predict five of their own.
  own <- grepl("C\\(|interaction|addNA|mean|median|quantile|min|max|range|sd|IQR|I\\(.*(scale|poly)|\\(scale|, 1]", formula) && is.null(options$frequencies)
  rows <- suppressWarnings(model.frame(delete.response(terms(fit)), if (own) d else new, xlev = fit$xlevels, na.action = na.pass))
  x <- model.matrix(delete.response(terms(fit)), rows, fit$contrasts)
  predictions <- suppressWarnings(predict(fit, if (own) d else new))
  if (own) { x <- x[rownames(new), ]; predictions <- predictions[rownames(new)] }
  list(
    own_rows = own,
    formula = formula, options = options, rows = nobs(fit), estimates = I(unname(coef(fit))),
    std_errors = I(unname(sqrt(diag(covariance)))), deviance = fit$deviance, aic = AIC(fit),
    theta = c(fit$theta, NA)[1], theta_std_error = c(fit$SE.theta, NA)[1],
    tests = I(vapply(tested, function(j) (refit(!j) - fit$deviance) / dispersion, 0)),
    wald = I(vapply(tested, function(j) sum(coef(fit)[j] * solve(covariance[j, j], coef(fit)[j])), 0)),
    predictions = I(unname(predictions)),
    prediction_errors = I(unname(sqrt(rowSums(x %*% covariance * x))))
  )
}

counts <- function(terms, ...) case(paste("count ~", terms), "poisson", ...)
write_json(c(lapply(c(
  "factor(k / 10 + (a == 'p') / 10) + relevel(factor(a), ref = 'q') + as.factor(b)",
  "relevel(factor(k), 3) + factor(a, levels = c('q', 'p')) + cut(age, c(17, 25, 50, Inf))",
  "relevel(cut(age, c(0, 30, 60, 200)), '(30,60]') + ifelse(z > 1, 'high', 'low')",
  "ifelse(is.na(z), 0, z) + I(b %in% 'u') + as.numeric(z > 1 | x > 0) + x %in% a",
  "factor(weekday(at)) + hour(at) + months(day)",
  "scale(x) + scale(z, center = FALSE) + scale(age, center = 40, scale = 10)", "scale(age, scale = FALSE) * a",
  "poly(x, 3) + poly(age, degree = 2, raw = TRUE)", "poly(age, 8)", "a * poly(x, 2)",
  "poly(age, 2, raw = T) * a", "poly(x, 2) * poly(age, 2, raw = TRUE)",
  "ns(x, 1) + ns(age, 2) + ns(z, df = 3)", "ns(x, df = 6)", "0 + ns(x, df = 4, intercept = TRUE)",
  "ns(x, knots = c(0, -1)) + ns(age, knots = 40, Boundary.knots = c(25, 70))",
  "ns(age, 4, Boundary.knots = c(25.5, 70)) + ns(log(z), 3)", "ns(day, 4) + ns(at, 3)",
  "bs(x) + bs(age, df = 6)", "bs(x, knots = c(-1, 0, 0, 1), degree = 2) + bs(z, 3, degree = 1)",
  "0 + bs(x, df = 7, degree = 4, intercept = TRUE)", "bs(age, 5, Boundary.knots = c(25, 80))",
  "ns(x, 3) * a", "a * ns(x, 3)", "a / bs(age, df = 4)", "ns(x, 2):b + ns(age, 2)",
  "b * ns(x, 2) * a", "ns(x, 2) * ns(age, 3)", "ns(x, 2) * age"
), counts), list(
  case("cbind(s, w - s) ~ x + a", "binomial"),
  case("cbind(s, w - s) ~ x + a", "binomial", weights = "k"),
  case("cbind(yes = s, no = w - s) ~ ns(x, 3)", "quasibinomial", cov = "robust"),
  case("relevel(factor(b), 'v') ~ x", "binomial"),
  case("factor(a, levels = c('r', 'p')) ~ x", "binomial"),
  counts("x + a + factor(k)", where = "a != 'r' & k %in% c(1, 2, 5)"),
  counts("ns(x, 4) + scale(age) + poly(e, 2)", where = "z > 0.3 | b == 'u'"),
  case("size ~ x + a", "gamma", link = "log", weights = "w / e"),
  case("size ~ x + a", "gaussian", weights = "ifelse(a == 'p', 2, z)", where = "!is.na(z)"),
  case("count ~ x + a + offset(log(e))", "negative-binomial"),
  case("count ~ ns(age, 3) + b", "negative-binomial", weights = "w", where = "x > -1"),
  case("count ~ x + e", "negative-binomial", link = "sqrt"),
  case("count ~ x + a", "negative-binomial", cov = "robust"),
  case("count ~ x + a", "negative-binomial", cluster = I("firm")),
  counts("x + a + offset(log(e))", cluster = I("firm"), weights = "w"),
  case("event ~ x + a", "binomial", cluster = c("firm", "week")),
  case("size ~ x + z + b", "gaussian", cluster = I("week")),
  case("size ~ x + a", "gamma", link = "log", cluster = c("week", "day")),
  case("event ~ ns(age, df = 3) * b + x", "binomial", where = "x > -1.5", cluster = I("firm"))
), lapply(c(
  "C(factor(a), sum) + C(factor(k), helmert)", "ordered(k) + x", "C(factor(a), contr.sum) * x",
  "C(factor(a), sum) * C(factor(k), poly)", "0 + C(factor(a), sum) * C(factor(b), helmert)",
  "C(factor(a), sum) / ns(x, 2)", "cut(age, c(0, 30, 60, 200), ordered_result = TRUE) * b",
  "C(factor(k), contr.SAS) + C(factor(a), MASS::contr.sdif)", "addNA(b) + interaction(a, k)",
  "addNA(cut(z, c(0, 1, 99))) + (x > 0) + + (k > 2) * age",
  "I(x - mean(x)) + I(age / sd(age)) + I((e - min(e)) / (max(e) - min(e)))",
  "scale(x) + I(scale(x)^2) + I(age > median(age)) * a", "cut(x, quantile(x)) + log(e / mean(e))",
  "cut(age, quantile(age), include.lowest = TRUE) * b", "cut(k, unique(quantile(k, 0:10 / 10)))",
  "ifelse(is.na(z), mean(z, na.rm = TRUE), z) + pmin(e, quantile(e, 0.9))",
  "poly(as.numeric(scale(x)), 2) + ns(age - mean(age), 3) + I(poly(e, 3)[, 2]^2)",
  "ns(x, knots = quantile(x, c(0.2, 0.5)), Boundary.knots = range(x)) + scale(age, center = median(age), scale = IQR(age))",
  "relevel(cut(age, seq(min(age), max(age), length.out = 4)), 2) + as.numeric(day - min(day))",
  "ifelse(x > mean(x), a, 'low') + scale(e)[, 1] + offset(log(e / mean(e)))"
), counts), list(
  case("scale(size) ~ x + a", "gaussian"),
  case("I(size > median(size)) ~ cut(x, quantile(x, c(0.1, 0.5, 1)))", "binomial", cluster = I("firm")),
  case("size ~ x + a", "gamma", link = "log", weights = "e / mean(e)", where = "x > -2 & age < quantile(age, 0.8)"),
  case("count ~ I(x - mean(x)) + C(factor(a), sum)", "negative-binomial", cov = "robust"),
  case("size ~ ns(x, 3) + scale(age) + a", "gaussian", frequencies = "w", weights = "e"),
  case("size ~ x + a", "gamma", link = "log", frequencies = "w", cov = "robust"),
  case("cbind(s, w - s) ~ x + a", "binomial", frequencies = "k", cluster = I("firm")),
  case("count ~ x + a", "negative-binomial", frequencies = "w", cov = "robust"),
  counts("x + C(factor(a), sum)", cluster = I("firm:b"))
)), "r_analyses.json")
