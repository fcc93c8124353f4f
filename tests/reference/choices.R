# Writes r_choices.json: glmnet's and step's answers on policies.csv.
# Run in this folder: Rscript choices.R (needs glmnet, MASS and jsonlite).
library(splines)
d <- read.csv("policies.csv")
families <- list(
  gaussian = gaussian(), binomial = "binomial", poisson = "poisson", gamma = Gamma("log"),
  "inverse-gaussian" = inverse.gaussian("log"), "negative-binomial" = MASS::negative.binomial(3)
)
glmnet::glmnet.control(epsnr = 1e-13, mxitnr = 200, fdev = 0, devmax = 1)

described <- function(formula, family, ...) {
  link <- if (family %in% c("gamma", "inverse-gaussian")) list(link = "log")
  list(formula = formula, options = c(list(family = family), link, Filter(Negate(is.null), list(...))))
}

# With no penalty, glmnet's own path.
penalised <- function(formula, family, penalty, l1_ratio, weights = NULL) {
  rows <- d[if (is.null(weights)) TRUE else d[[weights]] > 0, ]
  frame <- model.frame(as.formula(formula), d, na.action = na.pass)[rownames(rows), ]
  kept <- complete.cases(frame)
  frame <- frame[kept, ]
  x <- model.matrix(attr(frame, "terms"), frame)
  intercept <- colnames(x)[1] == "(Intercept)"
  fit <- glmnet::glmnet(
    if (intercept) x[, -1] else x, model.response(frame), families[[family]],
    weights = if (!is.null(weights)) rows[[weights]][kept], offset = model.offset(frame),
    alpha = l1_ratio, lambda = penalty, intercept = intercept, thresh = 1e-22, maxit = 1e8
  )
  estimates <- as.matrix(coef(fit))
  c(
    described(formula, family, penalty = if (is.null(penalty)) "aic" else penalty,
              l1_ratio = l1_ratio, weights = weights, theta = if (family == "negative-binomial") 3),
    list(penalties = I(fit$lambda[seq(1, length(fit$lambda), 11)]),
         estimates = t(unname(estimates[if (intercept) TRUE else -1, seq(1, ncol(estimates), 11), drop = FALSE])))
  )
}

selected <- function(formula, family, select, weights = NULL) {
  rows <<- d[complete.cases(d[all.vars(as.formula(formula))]), ]
  rows$prior <<- if (is.null(weights)) 1 else rows[[weights]]
  rows <<- rows[rows$prior > 0, ]
  own <- as.formula(formula, globalenv())
  whole <- if (family == "negative-binomial") {
    MASS::glm.nb(own, rows, weights = prior, control = glm.control(1e-12, 100))
  } else {
    chosen <<- families[[family]]
    glm(own, chosen, rows, weights = prior, control = glm.control(1e-10, 100))
  }
  fit <- step(whole, direction = "backward", trace = 0, k = if (select == "aic") 2 else log(nrow(rows)))
  found <- summary(fit)$coefficients
  dropped <- union(sub("- ", "", fit$anova$Step[-1]), setdiff(labels(terms(whole)), labels(terms(fit))))
  c(
    described(formula, family, select = select, weights = weights),
    list(rows = nrow(rows), dropped = I(dropped), criteria = I(fit$anova$AIC), deviance = deviance(fit),
         estimates = I(unname(found[, 1])), std_errors = I(unname(found[, 2])))
  )
}

cases <- list(
  penalised("size ~ x + z + age + a + factor(k)", "gaussian", 0.03, 1),
  penalised("size ~ x * age + a * b", "gaussian", 0.05, 0.3, "w"),
  penalised("size ~ 0 + a + x + age", "gaussian", 0.02, 0.6),
  penalised("event ~ x + z + a + firm", "binomial", 0.015, 1),
  penalised("event ~ ns(age, 4) + a * x", "binomial", 0.05, 0),
  penalised("count ~ bs(x, 5) + a + factor(k) + offset(log(e))", "poisson", 0.04, 0.5, "w"),
  penalised("size ~ x + z + poly(age, 3) + b", "gamma", 0.01, 0.9, "k"),
  penalised("size ~ x + z + a", "inverse-gaussian", 0.004, 1),
  penalised("count ~ x + z + a + b + offset(log(e))", "negative-binomial", 0.05, 0.8),
  penalised("event ~ x + z + age + a + b", "binomial", NULL, 1),
  penalised("count ~ x + z + a * b + offset(log(e))", "poisson", NULL, 0.5, "w"),
  penalised("event ~ x + z + age + a", "binomial", NULL, 0),
  selected("size ~ (x + a + b)^2 + z + age + factor(k) + e", "gaussian", "aic"),
  selected("size ~ x * z + a * b + week + e", "gaussian", "bic", "w"),
  selected("event ~ (x + a + b)^3 + z + factor(k) + firm", "binomial", "aic"),
  selected("event ~ age + e + week + b", "binomial", "bic"),
  selected("count ~ x + z + a + b + factor(k) + ns(age, knots = c(40, 60)) + week + offset(log(e))", "poisson", "bic"),
  selected("size ~ x + z + a * b + factor(k) + week + e", "gamma", "aic"),
  selected("size ~ x + z + a + b + factor(k) + week + e", "inverse-gaussian", "bic", "k"),
  selected("count ~ x + z + a * b + factor(k) + week + offset(log(e))", "negative-binomial", "aic"),
  selected("size ~ x + I(2 * x) + k + factor(k) + b + week", "gaussian", "aic"),
  selected("size ~ 0 + a + b + x + week + e", "gaussian", "aic")
)
lines <- vapply(cases, jsonlite::toJSON, "", auto_unbox = TRUE, digits = I(10), na = "null")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "r_choices.json")
