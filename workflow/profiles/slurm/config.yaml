# Each rule as a Slurm job: snakemake --profile workflow/profiles/slurm. See docs/clusters.md.
executor: slurm
jobs: 20
# The most cores of one job. The sampling job starts a Dask worker on each.
cores: 4
local-cores: 1
# A shared file system can be slow to show a file that another node has written.
latency-wait: 60
rerun-incomplete: true

# squeue answers at every site; the default, sacct, hangs where there is no accounting database.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 2
seconds-between-status-checks: 2

# Jobs go to your default account and partition. To choose others:
# default-resources: {slurm_account: my-account, slurm_partition: my-partition}
