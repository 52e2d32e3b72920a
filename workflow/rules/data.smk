# What can be built depends on which files arrive, hence a checkpoint. It joins the graph only while
# a file is missing, and then `attempt`, new at every call, makes it try again.
checkpoint download_data:
    output:
        inputs.record_path(CONFIG),
    log:
        f"{LOGS}/download_data.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=300,
        runtime=5,
    params:
        command=command("download_data", preloaded=False),
        attempt=STARTED,
    message:
        "Downloading the paper's data"
    shell:
        "{params.command} {log:q}"


# A file that is already there has no rule, so that Snakemake never deletes it to fetch it again.
for path, study in pending_downloads(CONFIG).items():

    rule:
        name:
            f"download_study_{study}"
        output:
            path,
        log:
            f"{LOGS}/download_study_{study}.log",
        localrule: True
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=300,
            runtime=5,
        params:
            command=command("download_study", preloaded=False),
            study=study,
        message:
            "Downloading the data of {params.study}"
        shell:
            "{params.command} {log:q} {params.study:q}"


rule estimate_normalisers:
    input:
        normaliser_data,
    output:
        [inputs.normalisers_path(CONFIG, "{experiment}", reading) for reading in READINGS],
    log:
        f"{LOGS}/normalisers_{{experiment}}.log",
    wildcard_constraints:
        experiment="|".join(inputs.FILES),
    priority: 100  # every run waits for these, and no figure is in a hurry
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=20,
    params:
        command=command("estimate_normalisers"),
    message:
        "Estimating the distance's normalisers for {wildcards.experiment}"
    shell:
        "{params.command} {log:q} {wildcards.experiment}"
