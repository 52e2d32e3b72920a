$schema: https://json-schema.org/draft/2020-12/schema
description: >-
  The keys that config/README.md explains. Defaults live in config/config.yaml alone.

$defs:
  text: &text {type: string, minLength: 1}
  count: &count {type: integer, minimum: 1}
  count_or_zero: &count_or_zero {type: integer, minimum: 0}
  runs: &runs {type: integer, minimum: 1, maximum: 100000}
  # A density estimate, or a standard deviation over draws, needs several.
  draws: &draws {type: integer, minimum: 10}
  counts: &counts {type: array, items: *count, minItems: 1, uniqueItems: true}
  tolerance: &tolerance {type: number, exclusiveMinimum: 0}
  section: &section {type: object, additionalProperties: false}
  by_series: &by_series
    <<: *section
    properties: {toy: *count, flux: *count}
  sweep: &sweep
    <<: *section
    properties: {solves: *count, repeats: *count_or_zero}
  any_method: &any_method
    draws: *draws
    chains: *count
    budget: *count
    fixed: {type: object, additionalProperties: {propertyNames: {type: string}}}
    check: {type: boolean}
    checkpoint: *text
    timeout: {type: number, exclusiveMinimum: 0}
  study: &study
    <<: *section
    # A sweep may give these two, and each of its combinations is checked as a study.
    if: {required: [sweep]}
    else:
      required: [data]
      if: {required: [table]}
      else: {required: [model]}
    properties:
      model: *text
      data: *text
      download:
        <<: *section
        required: [url, sha256]
        properties:
          url: {type: string, pattern: "^https?://", description: an address that starts with https://}
          sha256: {type: string, pattern: "^[0-9a-f]{64}$", description: 64 hexadecimal digits}
      options: {type: object}
      read: &read
        <<: *section
        properties:
          layout: {type: string, enum: [wide, long, rows, frame]}
          group: *text
          value: *text
          columns: &names {type: array, items: {type: string}}
          ignore: *names
          where:
            type: [object, array, string]
            items: {type: string}
            additionalProperties: {type: [array, string], items: {type: string}}
          header: *count_or_zero
          delimiter: *text
          decimal: *text
          encoding: *text
          sheet: *text
          missing: *names
          text: *names
          gaps: {type: string, enum: [error, drop, keep]}
      log_likelihood:
        <<: *section
        properties: {per: {type: string, enum: [group, row]}}
      sample_prior:
        <<: *section
        properties: {draws: *draws}
      predict:
        <<: *section
        properties: {table: *text, given_data: {type: boolean}, draws: *draws}
      simulate:
        <<: *section
        properties:
          replicates: *runs
          truth:
            type: object
            additionalProperties: {type: [number, boolean, array, object]}
          groups: {type: [integer, object], minimum: 1, additionalProperties: *count}
          rows: *count
          model: *text
          options: {type: object}
          keep: {type: array, items: *count_or_zero, uniqueItems: true}
      sweep: {type: object}
      reference: *text
      budget: *count
      runs: *runs
      methods:
        type: array
        items: {type: string, enum: [gibbs, rejection, smc, table]}
        minItems: 1
        uniqueItems: true
      gibbs:
        <<: *section
        properties:
          <<: *any_method
          warmup: *count_or_zero
          step: {type: string, enum: [best, regression, surrogate]}
          likelihood:
            type: string
            pattern: ^(exact|filtered|emulated|learned|[^{}]*\.nc)$
            description: exact, filtered, emulated, learned, or the .nc file of an earlier run
          table_size:
            type: [integer, string, object]
            minimum: 1
            pattern: ^auto$
            additionalProperties: *count
            description: a whole number, auto, or a number for each block
          max_table_size: *count
          store: *names
      rejection:
        <<: *section
        properties: {<<: *any_method, table_size: *count, tolerance: *tolerance}
      smc:
        <<: *section
        properties: {<<: *any_method, steps: *count, repeats: *count}
      table:
        <<: *section
        properties:
          files:
            type: [string, array, object]
            items: *text
            additionalProperties: {type: [string, array], items: *text}
          read: *read
          choose: {type: boolean}
          fit: *text
          simulations: *count
          rivals: {type: array, items: *text}
          checkpoint: *text
          timeout: {type: number, exclusiveMinimum: 0}
          parameters: *names
          draws: *draws
          adjust: {type: string, enum: [auto, none, linear, forest]}

<<: *section
properties:
  results: &folder
    <<: *text
    pattern: ^[^{}]*$
    description: a path without braces, which Snakemake reads as wildcards
  data: *folder
  seed: *count_or_zero
  strict: {type: boolean}
  experiments:
    type: array
    items:
      type: string
      enum:
        [normal, gk, heat, heat_sweep, heat_scores, ma2_toy, ma2_flux, mixture, efficiency, scaling,
         ma2_accuracy, studies]
    minItems: 1
    uniqueItems: true
  runs: *runs
  other_runs: *runs
  first_run: *count_or_zero
  predictive_repeats: {type: integer, minimum: 2}

  cluster:
    <<: *section
    properties:
      kind: {type: string, enum: [local, slurm, pbs, sge, lsf, scheduler]}
      workers: {type: [integer, "null"], minimum: 1}
      wait: {type: number, exclusiveMinimum: 0}
      retries: *count_or_zero
      address: {type: [string, "null"]}
      tls:
        type: [object, "null"]
        additionalProperties: false
        properties: {ca_file: *text, cert: *text, key: *text}
      host: {type: [string, "null"]}
      job: {type: object}

  studies:
    type: object
    propertyNames:
      type: string
      pattern: ^\w[\w-]{0,63}\Z
      description: a name of at most 64 letters, digits, - and _
    additionalProperties: *study

  normal:
    <<: *section
    properties:
      draws: *draws
      warmup: *count_or_zero
      table_sizes: *counts
      comparison:
        <<: *section
        properties:
          runs: *runs
          draws: *draws
          warmup: *count_or_zero
          table_size: *count
          particles: *draws
          smc_steps: *count

  gk:
    <<: *section
    properties:
      draws: *draws
      warmup: *count_or_zero
      mu_table: *count
      other_table: *count
      rejection_table:
        <<: *section
        properties: {simple: *count, double: *count}
      smc_steps: *count
      smc_repeats: *count

  heat:
    <<: *section
    properties: {draws: *draws, table_size: *count}

  heat_sweep:
    <<: *section
    properties: {table_sizes: *counts, scripts: *sweep, text: *sweep}

  heat_scores:
    <<: *section
    properties: {gibbs_tables: *counts, rejection_tables: *counts}

  ma2:
    <<: *section
    properties:
      draws: *draws
      warmup: *count_or_zero
      mu_table: *by_series
      other_table: *count
      scripts_rejection_table: *by_series
      # The normalisers are 0.1% quantiles.
      normaliser_simulations: {type: integer, minimum: 1000}

  mixture:
    <<: *section
    properties:
      draws: *draws
      chains: {type: integer, minimum: 2}
      tolerance: *tolerance

  efficiency:
    <<: *section
    properties:
      runs: *runs
      draws: *draws
      warmup: *count_or_zero
      gibbs_tables: *counts
      regression_tables: *counts
      rejection_tables: *counts
      smc_steps: *counts
      surrogate_budgets: {<<: *counts, minItems: 0}

  scaling:
    <<: *section
    properties:
      runs: *runs
      draws: *draws
      warmup: *count_or_zero
      table_size: *count
      groups: {<<: *counts, items: {type: integer, minimum: 2}}

  ma2_accuracy:
    <<: *section
    properties: {runs: *runs, surrogate_budget: *count_or_zero}
