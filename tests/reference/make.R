# Writes r_made.json. From the repository's root: Rscript tests/reference/make.R
suppressMessages({library(mgcv); library(glmnet); library(MASS); library(jsonlite)})
concrete <- read.csv("wocrstats/datasets/concrete.csv")
X <- as.matrix(concrete[, 1:8]); y <- concrete$compressive_strength

# The responses here are rebuilt in the same way in tests/test_glm.py.
rows <- seq(1, 1030, by = 5); Z <- scale(X[rows, ]); strength <- y[rows]
tuned <- function(response, family, method, shift = rep(0, length(rows))) {
  fit <- gam(response ~ Z + offset(shift), family = family, method = method,
             paraPen = list(Z = list(diag(8))),
             control = gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-11)))
  list(lambda = unname(fit$sp), edf_with_intercept = sum(fit$edf), deviance = deviance(fit),
       beta_standardized = unname(coef(fit)[-1]))
}
glm <- list()
for (method in c("GCV.Cp", "REML")) glm[[method]] <- list(
  binomial = tuned(as.numeric(strength > 35), binomial(), method),
  poisson = tuned(floor(strength / 10), poisson(), method, log(X[rows, "age"]) / 4),
  gamma_inverse = tuned(strength, Gamma(), method),
  gamma_log = tuned(strength, Gamma("log"), method))

decomposed <- svd(scale(X))
loadings <- decomposed$v[, 1:4] %*% diag(decomposed$d[1:4])
out <- list(
  versions = list(R = R.version.string, mgcv = packageDescription("mgcv")$Version,
                  glmnet = packageDescription("glmnet")$Version),
  glm = glm,
  varimax_loadings_4 = unclass(varimax(loadings, eps = 1e-14)$loadings),
  lm_ridge_lambda_30 = unname(coef(lm.ridge(y ~ X, lambda = 30))),
  glmnet_lambda_2 = as.numeric(coef(glmnet(X, y, alpha = 0, lambda = 2, thresh = 1e-20))))
write_json(out, "tests/reference/r_made.json", digits = NA, auto_unbox = TRUE)
