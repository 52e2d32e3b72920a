# Snakemake loads this by itself. After a kill, half-written outputs are made again unasked.
rerun-incomplete: true
