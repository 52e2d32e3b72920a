# One rule for each batch of figures or tables; see `abcg.paper.targets.batches`.
for name, batch in targets.batches(CONFIG).items():
    # A graph needs no run. It has another word, since `abcg paper` announces a stage at "Making".
    verb = "Making" if batch[0].artefact.experiments else "Drawing"

    rule:
        name:
            name
        input:
            lambda wildcards, name=name, batch=batch: batch_inputs(name, batch),
        output:
            list(outputs_of(batch)),
        log:
            f"{LOGS}/{name}.log",
        # The long jobs start first, so that the cores end together. A figure outlasts a table.
        priority: len(batch) if batch[0].kind == "figures" else 0
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=1000,
            runtime=20,
        params:
            command=command("present"),
            batch=name,
            captions=lambda wildcards, batch=batch: captions_of(batch),
        message:
            f"{verb} {', '.join(target.name for target in batch)}"
        shell:
            "{params.command} {log:q} {params.batch:q} {input:q}"


rule write_report:
    input:
        report_inputs,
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
        command=command("write_report"),
    message:
        "Writing the report"
    shell:
        "{params.command} {log:q}"
