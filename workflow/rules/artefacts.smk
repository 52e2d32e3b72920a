for name, batch in targets.batches(CONFIG).items():
    # A graph needs no run. It has another word, since `abcg paper` announces a stage at "Making".
    verb = "Making" if batch[0].artefact.experiments else "Drawing"

    rule:
        name:
            name
        input:
            code_behind(batch[0].kind),
            forecast_tables(batch),
            index=lambda wildcards, batch=batch: index_for(batch[0].artefact.experiments),
            script=script("present"),
        output:
            list(outputs_of(batch)),
        log:
            f"{LOGS}/{name}.log",
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=1000,
            runtime=20,
        params:
            command=command,
            batch=name,
            captions=lambda wildcards, batch=batch: captions_of(batch),
            experiments=CONFIG["experiments"],
            asked=asked_of_studies(batch),
        message:
            f"{verb} {', '.join(target.name for target in batch)}"
        shell:
            "{params.command} {log:q} {params.batch} {input.index:q}"


rule write_report:
    input:
        report_inputs,
        lambda wildcards: index_for(EXPERIMENTS),
        code_behind("report"),
        script=script("write_report"),
    output:
        REPORT,
    log:
        f"{LOGS}/write_report.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=20,
    params:
        command=command,
        settings=report_settings,
    message:
        "Writing the report"
    shell:
        "{params.command} {log:q}"
