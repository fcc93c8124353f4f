# Writes rows.csv and r_fits.json, the answers that the tests compare with.
# Run in this folder: Rscript reference.R (needs MASS, statmod, sandwich and jsonlite).
set.seed(20)
n <- 900
d <- data.frame(
  x = round(sort(rnorm(n)), 3), z = round(runif(n, 1, 3), 3),
  a = sample(c("p", "q", "r"), n, TRUE), b = sample(c("u", "v"), n, TRUE),
  k = sample(c(2, 10, 1), n, TRUE), w = sample(1:6, n, TRUE), e = round(runif(n, 0.2, 2), 2)
)
d$a[d$x > 1 & d$a == "r"] <- "s"  # a level that only the last shard has
eta <- 0.3 * d$x + 0.2 * (d$a == "q") - 0.1 * d$z
d$event <- rbinom(n, 1, plogis(eta - 1))
d$share <- rbinom(n, d$w, plogis(eta)) / d$w
d$count <- rnbinom(n, size = 3, mu = d$e * exp(1.5 + eta / 2))
d$size <- round(rgamma(n, 8, 8 / exp(1 + eta / 2)), 3)
d$loss <- d$size * d$event
d$twice <- 2 * d$x + 1
d$w0 <- ifelse(seq_len(n) %% 7 == 0, 0, d$w)
d$z[seq(5, n, 40)] <- NA
d$b[seq(9, n, 55)] <- NA
write.csv(d, "rows.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("rows.csv")

case <- function(formula, family, ..., link = NULL) {
  options <- c(list(family = family, ...), if (!is.null(link)) list(link = link))
  with_link <- function(f, default) f(link = if (is.null(link)) default else link)
  r_family <- switch(family,
    gamma = with_link(Gamma, "inverse"),
    "inverse-gaussian" = with_link(inverse.gaussian, "1/mu^2"),
    tweedie = statmod::tweedie(options$power, 0),
    "negative-binomial" = MASS::negative.binomial(options$theta, if (is.null(link)) "log" else link),
    with_link(get(family), get(family)()$link)
  )
  in_r <- gsub("C\\((\\w+), ref=('\\w+')\\)", "relevel(factor(\\1), \\2)", formula)
  in_r <- as.formula(gsub("C\\(", "factor(", in_r))
  d$prior <- if (is.null(options$weights)) 1 else d[[options$weights]]
  d <- na.omit(d[d$prior > 0, c(all.vars(in_r), "prior")])
  environment(in_r) <- environment()
  y <- eval(in_r[[2]], d)
  # Restarts polish the fit; a tighter epsilon would also loosen R's test of rank.
  mu <- rep(mean(y), nrow(d))
  for (restart in 1:12) {
    fit <- glm(in_r, r_family, d, weights = prior, mustart = mu)
    mu <- fitted(fit)
  }
  fixed <- family %in% c("binomial", "poisson", "negative-binomial")
  dispersion <- if (fixed) 1 else sum(residuals(fit, "pearson")^2) / fit$df.residual
  errors <- sqrt(diag(if (identical(options$cov, "robust")) sandwich::sandwich(fit)
                      else summary(fit, dispersion = dispersion)$cov.scaled))
  dropped <- drop1(fit)[-1, ]
  list(
    formula = formula, options = options, names = I(names(coef(fit))),
    estimates = I(unname(coef(fit))), std_errors = I(unname(errors[names(coef(fit))])),
    deviance = fit$deviance, null_deviance = fit$null.deviance, dispersion = dispersion,
    aic = fit$aic, df_residual = fit$df.residual, df_null = fit$df.null,
    drop1 = I((dropped$Deviance - fit$deviance) / dispersion), drop1_df = I(dropped$Df)
  )
}

each_link <- function(formula, family, links, ...) {
  lapply(links, function(link) case(formula, family, ..., link = link))
}
power_links <- c("log", "identity", "inverse", "sqrt")
cases <- c(
  each_link("event ~ x + z + a", "binomial", c("logit", "probit", "cloglog", "log")),
  each_link("share ~ x + b", "binomial", c("logit", "probit", "identity"), weights = "w"),
  each_link("share ~ x + b", "quasibinomial", c("logit", "cloglog"), weights = "w"),
  each_link("count ~ x + a", "poisson", c("log", "identity", "sqrt")),
  each_link("count ~ x + a", "negative-binomial", c("log", "identity", "sqrt"), theta = 3),
  each_link("size ~ x + z + a", "gaussian", power_links, weights = "w"),
  each_link("size ~ x + z + a", "gamma", power_links, weights = "e"),
  each_link("size ~ x + b", "inverse-gaussian", c("1/mu^2", power_links), weights = "e"),
  list(
    case("loss ~ x + a + offset(log(e))", "tweedie", power = 1.5),
    case("size ~ x + a", "tweedie", power = 2.5, weights = "w"),
    case("count ~ x + offset(log(e)) + offset(z / 10)", "quasipoisson"),
    case("count ~ x + b + offset(log(e))", "poisson", weights = "w0"),
    case("count ~ x + a + offset(log(e))", "poisson", cov = "robust", weights = "w"),
    case("size ~ x + a", "gamma", link = "log", cov = "robust"),
    case("I(size > 3) ~ I(x^2) + sqrt(z) + abs(x) + exp(x / 2) + C(k)", "binomial"),
    case("count ~ C(a, ref='q') + x", "poisson"),
    case("count ~ a * b * x", "poisson"),
    case("count ~ (x + z + b)^2 - x:b", "poisson"),
    case("count ~ a:b", "poisson"),
    case("count ~ a:b + a:C(k)", "poisson"),
    case("count ~ x:a + a:b", "poisson"),
    case("count ~ a / x", "poisson"),
    case("count ~ z + x:z + x:z:b", "poisson"),
    case("count ~ 0 + a + b + x", "poisson"),
    case("count ~ x + x:a - 1", "poisson"),
    case("count ~ 0 + x:a + x:b", "poisson"),
    case("size ~ 0 + x + z", "gaussian"),
    case("count ~ x + twice + a", "poisson"),
    case("count ~ x + twice * b", "poisson"),
    case("count ~ 1 + offset(log(e))", "poisson")
  )
)
lines <- vapply(cases, jsonlite::toJSON, "", auto_unbox = TRUE, digits = I(12), na = "null")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "r_fits.json")
