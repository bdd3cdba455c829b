"""The default's constants. docs/choosing-k.md says what each rule is worth."""

# Statistical conventions, which change the answer

SLOPE_FACTOR = 3.0  # Birgé and Massart (2007) have 2 where gains are level; real ones fall
PLAIN_GAIN = 0.4  # a cluster that makes the average curve 1.5 times as likely is no misfit
FIRST_SURPLUS = 5  # clusters from here on count as surplus
MOST_EVIDENCE = 1000  # curves
HEAVY_TAILS = 3.0  # a z value
BIMODAL = 2.0  # the Mahalanobis distance beyond which two like normals have two modes
NO_OVERLAP = 6.0  # a Mahalanobis distance
OTHER_KIND = 10  # curves so many times noisier are of another kind, whatever their shape
CLOSE = 1.2  # another K is about as good if it wins at a cost this many times higher or lower

# Effort, which buys precision with time

RESTARTS = 4
ADDED = 300  # the most curves that join the sample for a second search
LITTLE_DRAWN, MUCH_DRAWN = 0.15, 0.3  # shares of the information of completed curves
