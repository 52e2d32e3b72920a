# What `make reference` adds to full.yaml. Its runs are numbered apart from those of any other
# configuration, so that they share the data and no random draws with a build that is compared.
results: results/next_reference
first_run: 1000
strict: true
