# The names that may be asked for on the command line: of experiments, figures and tables.
for name, wanted in targets.by_name(CONFIG).items():

    rule:
        name:
            name
        input:
            lambda wildcards, wanted=wanted: files_of(wanted),


rule report:
    input:
        report_and_downloads,


rule sample_all:
    input:
        lambda wildcards: downloads(CONFIG["experiments"]) + index_for(EXPERIMENTS),
