"""The default's constants. docs/choosing-k.md says what each is worth."""

# Statistical conventions, which change the answer

LEAST_REPLICATION = 0.7  # an adjusted Rand index between a fit and its refits to halves
LEAST_GAIN = 0.4  # in log-likelihood for each curve, which makes it 1.5 times as likely
LEAST_EXPLAINED = 0.1  # the share of the variance that a further slice must explain
WINSORISED_AT = 1.5  # times the median distance from the mean, so that few giants get no slice
MOST_EVIDENCE = 1000  # curves
HEAVY_TAILS = 3.0  # a z value
BIMODAL = 2.0  # the Mahalanobis distance beyond which two like normals have two modes
NO_OVERLAP = 6.0  # a Mahalanobis distance
OTHER_KIND = 10  # curves so many times noisier are of another kind, whatever their shape

# Effort, which buys precision with time

RESTARTS = 4
SEVERAL = 5  # clusters, where some are needed before their number is known
ADDED = 300  # the most curves that join the sample for a second search
LITTLE_DRAWN, MUCH_DRAWN = 0.15, 0.3  # shares of the information of completed curves
