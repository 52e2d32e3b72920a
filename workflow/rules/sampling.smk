ONE_EXPERIMENT = "(?:{})".format("|".join([index.ALL, *EXPERIMENTS]))


# One job hands every wanted run to Dask. Each run draws its sample and then, while the model is at
# hand, measures its posterior-predictive distances.
rule sample:
    input:
        files_of_runs,
    output:
        index.index_path(CONFIG, "{selection}"),
    log:
        f"{LOGS}/sample_{{selection}}.log",
    wildcard_constraints:
        selection="{0}(?:[+]{0})*".format(ONE_EXPERIMENT),
    conda:
        ENVIRONMENT
    threads: sampling_threads
    resources:
        mem_mb=lambda wildcards, threads: 500 + 1000 * threads,
        runtime=240,
    params:
        command=command("sample"),
        runs=lambda wildcards: len(runs_in(wildcards.selection)),
    message:
        "Sampling: {wildcards.selection} ({params.runs} runs)"
    shell:
        "{params.command} {log:q} {wildcards.selection} {threads}"
