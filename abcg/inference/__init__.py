"""The public verbs: sample, check and assemble a run; calibrate and summarize."""

FORMAT_VERSION = 1  # of the results that these verbs return, and so of stored files
