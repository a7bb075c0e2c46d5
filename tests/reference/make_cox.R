# Writes r_cox.csv and r_cox.json. From the repository's root: Rscript tests/reference/make_cox.R
suppressMessages({library(survival); library(mgcv)})
set.seed(1); n <- 160
X <- matrix(rnorm(5 * n), n) + rnorm(n); X[, 5] <- X[, 5] > 0.5
d <- data.frame(round(X, 2)); names(d) <- paste0("x", 1:5)
event <- rexp(n, exp(X %*% c(0.5, -0.3, 0, 0.1, 0.6))); end <- rexp(n, 0.6)
d$time <- ceiling(12 * pmin(event, end)); d$event <- as.numeric(event < end)
d$start <- floor(d$time * runif(n) * rbinom(n, 1, 0.5))
d$site <- sample(c("a", "b", "c"), n, TRUE); d$w <- round(runif(n, 0.5, 2), 1)
d$family <- sample(40, n, TRUE)
write.csv(d, "tests/reference/r_cox.csv", row.names = FALSE, quote = FALSE)

tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13); d$Z <- scale(d[1:5]); out <- list()
for (ties in c("efron", "breslow")) {
  ridged <- coxph(Surv(time, event) ~ ridge(Z, theta = 20, scale = FALSE), d, ties = ties,
                  control = tight)
  model <- Surv(start, time, event) ~ x1 + x2 + x3 + x4 + x5 + strata(site)
  whole <- coxph(model, d, weights = w, ties = ties, control = tight, robust = FALSE)
  by_row <- coxph(model, d, weights = w, ties = ties, control = tight, cluster = seq_len(n))
  by_family <- coxph(model, d, weights = w, ties = ties, control = tight, cluster = family)
  plain <- coxph(model, d, ties = ties, control = tight)
  found <- list(
    ridge_slopes = coef(ridged), ridge_llf = ridged$loglik[2], ridge_edf = ridged$df,
    slopes = coef(whole), se = sqrt(diag(whole$var)), llf = whole$loglik,
    se_by_row = sqrt(diag(by_row$var)), se_by_family = sqrt(diag(by_family$var)),
    martingale = residuals(whole)[1:8],
    concordance = concordance(whole)$concordance,
    survival = summary(survfit(whole, d[1:3, ]), times = c(2, 9))$surv,
    deviance_resid = residuals(plain, "deviance")[1:8], zph = cox.zph(plain)$table[, "p"],
    concordance_se = sqrt(concordance(plain)$var))
  names(found) <- paste(ties, names(found)); out <- c(out, found)
}
tuned <- gam(time ~ Z, cox.ph(), d, weights = event, method = "REML",
             paraPen = list(Z = list(diag(5))))
out$reml <- c(tuned$sp, sum(tuned$edf))
d$band <- factor(floor(d$x1))
frail <- gam(time ~ x2 + s(band, bs = "re"), cox.ph(), d, weights = event, method = "REML")
out$frailty <- c(frail$sp, coef(frail)[1], sqrt(frail$Vp[1, 1]))
lines <- sprintf('"%s": [%s]', names(out), sapply(out, function(x) toString(sprintf("%.12g", x))))
versions <- sprintf('"versions": "survival %s, mgcv %s"', packageVersion("survival"), packageVersion("mgcv"))
writeLines(c("{", paste(c(versions, lines), collapse = ",\n"), "}"), "tests/reference/r_cox.json")
