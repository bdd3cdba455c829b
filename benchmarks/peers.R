# Runs one of R's tools for peers.py, and times the fit alone.
# Rscript peers.R TOOL INPUT.csv OUTPUT.csv SMALLEST_K LARGEST_K SEED
arguments <- commandArgs(trailingOnly = TRUE)
tool <- arguments[1]
data <- read.csv(arguments[2])
ks <- as.integer(arguments[4]):as.integer(arguments[5])
suppressMessages(library(if (tool == "mclust") "mclust" else "flexmix", character.only = TRUE))
set.seed(as.integer(arguments[6]))

columns <- paste(grep("^x", names(data), value = TRUE), collapse = " + ")
seconds <- system.time(fit <- switch(tool,
  mclust = Mclust(data, G = ks, verbose = FALSE),
  flexmix = {
    formula <- as.formula(paste("y ~ 0 +", columns, "| id"))
    if (length(ks) == 1) {
      flexmix(formula, data = data, k = ks)
    } else {
      getModel(stepFlexmix(formula, data = data, k = ks, nrep = 1, verbose = FALSE), "BIC")
    }
  },
  lmm = flexmix(y ~ t | id, data = data, k = ks, model = FLXMRlmm(random = ~t))
))[["elapsed"]]

if (tool == "mclust") {
  labels <- fit$classification
  loglik <- fit$loglik
} else {
  labels <- clusters(fit)[!duplicated(data$id)]
  loglik <- fit@logLik
}
megabytes <- sum(gc()[, 6])
write.csv(data.frame(labels, loglik, seconds, megabytes), arguments[3], row.names = FALSE)
