# Writes groups.csv and r_groups.json. Run it in this folder: Rscript groups.R
library(lme4)
library(jsonlite)
set.seed(38)
n <- 1200
d <- data.frame(x = round(rnorm(n, 3), 2), z = round(runif(n), 2), h = sample(c("p", "q", "r"), n, TRUE),
                a = sample(40, n, TRUE, prob = 1 / (3 + 1:40)), b = sample(letters[1:15], n, TRUE),
                k = sample(3, n, TRUE), small = sample(300, n, TRUE), w = sample(3, n, TRUE), row = 1:n)
effect <- function(g, sd) rnorm(nlevels(factor(g)), 0, sd)[factor(g)]
eta <- with(d, 0.4 * (x - 3) + 0.3 * (h == "q") + effect(a, 0.6) + effect(b, 0.4) + (x - 3) * effect(a, 0.3) +
               effect(paste(a, k), 0.3) + effect(small, 0.5) + (h == "r") * effect(b, 0.6))
d$y <- round(eta + rnorm(n, sd = 0.7), 3)
d$count <- rpois(n, exp(eta - 0.5))
d$yes <- rbinom(n, 1, plogis(eta))
d$flat <- round(with(d, x + (e <- rnorm(n)) - ave(e, a)), 3)
write.csv(d, "groups.csv", row.names = FALSE)
new <- d[1:6, ]
new$a[1] <- 99
new$b[2] <- "new"

tight <- list(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
case <- function(formula, family = "gaussian", options = list(), ...) {
  given <- list(as.formula(formula), data = d, ...)
  fit <- if (family == "gaussian") do.call(lmer, c(given, list(control = do.call(lmerControl, tight)))) else
    do.call(glmer, c(given, list(family = family, control = do.call(glmerControl, c(tight, tolPwrss = 1e-13)))))
  spreads <- as.data.frame(VarCorr(fit))
  own <- spreads$grp != "Residual"
  first <- as.data.frame(ranef(fit, condVar = TRUE))
  first <- first[first$grpvar == "a" & first$grp == "1" & first$term == "(Intercept)", ]
  list(formula = formula, options = c(options, family = family), estimates = I(unname(fixef(fit))),
       errors = I(sqrt(diag(as.matrix(vcov(fit))))), std_devs = I(sort(spreads$sdcor[own & is.na(spreads$var2)])),
       correlations = I(sort(spreads$sdcor[!is.na(spreads$var2)])), log_likelihood = as.numeric(logLik(fit)),
       aic = AIC(fit), first_level = I(c(first$condval, first$condsd)),
       predictions = unname(predict(fit, new, allow.new.levels = TRUE)))
}
cases <- list(
  intercept = case("y ~ x + h + (1 | a)"),
  crossed = case("y ~ x + (1 | a) + (1 | b) + (1 | small)"),
  nested = case("y ~ x + (1 | a / k)"),
  slope = case("y ~ x + (1 + x | a) + (1 | b)"),
  uncorrelated = case("y ~ x + (x || a)"),
  factor_slope = case("y ~ x + h + (h | b)"),
  weights = case("y ~ x + offset(z) + (1 | a)", options = list(weights = "w"), weights = d$w),
  contrasts = case("y ~ x + ordered(h) + (1 | a)"),
  zero = case("flat ~ x + (1 | a)"),
  poisson = case("count ~ x + offset(z) + (1 | a) + (1 | b)", "poisson"),
  poisson_slope = case("count ~ x + (1 + x | a)", "poisson"),
  each_row = case("count ~ x + (1 | row)", "poisson"),
  small_groups = case("yes ~ x + h + (1 | a:k)", "binomial")
)
write_json(cases, "r_groups.json", digits = 10, auto_unbox = TRUE)
