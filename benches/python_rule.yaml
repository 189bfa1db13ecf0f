# The FBI rule and nothing else, so that it sees every record.
version: 1
name: python-rule

params:
  stats: stats.csv
  plugin: ../plugins/compiled/chicago-anomaly.wasm
  percent: 60

sources:
  stats:
    file: ${stats}
    fields:
      window_start: time
      window_end: time
      district: integer
      fbi_index_crimes: integer
      total_crimes: integer

steps:
  flagged:
    from: stats
    rule:
      key: [district]
      plugin: ${plugin}
      settings:
        percent: ${percent}

sinks:
  anomalies:
    from: flagged
    console:
