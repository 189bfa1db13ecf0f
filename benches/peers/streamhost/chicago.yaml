# manifests/chicago_crime.yaml with its defaults, writing both branches to Kafka.
version: 1
name: ${out}
params:
  topic: bench-chicago
  out: bench-chicago-out
  table: ../../../examples/chicago/iucr_codes.csv
checkpoint_interval: 1s

sources:
  crimes:
    kafka:
      topic: ${topic}
    format: csv
    columns: [ID, Date, IUCR, Arrest, Domestic, District, ComArea, Latitude, Longitude]
    fields:
      date: {type: time, name: Date}
      iucr: {type: text, name: IUCR}
      arrest: {type: boolean, name: Arrest}
      domestic: {type: boolean, name: Domestic}
      district: {type: integer, name: District}
    # Like the peers, this believes the few records, years ahead, that close the last windows.
    time: {field: date, delay: 1d, max_jump: 4000d}

steps:
  classified:
    from: crimes
    lookup:
      file: ${table}
      join: inner
      on: {iucr: IUCR}
      ignore_leading_zeros: true
      fields:
        primary_description: {type: text, name: PRIMARY DESCRIPTION}
        index_code: {type: text, name: INDEX CODE}
  monthly:
    from: classified
    window:
      size: 1mo
      key: [primary_description, district]
      labels: {month: "%Y-%m"}
      plugin: ../../../plugins/compiled/chicago-stats.wasm
  recent:
    from: classified
    window:
      size: 7d
      slide: 1d
      key: [district]
      plugin: ../../../plugins/compiled/chicago-stats.wasm
  anomaly_rule:
    from: recent
    rule:
      key: [district]
      plugin: ../../../plugins/compiled/chicago-anomaly.wasm
      settings: {percent: 60}

sinks:
  crime_stats:
    from: monthly
    columns:
      - month
      - primary_description
      - district
      - total_crimes
      - crimes_with_arrest
      - domestic_violence_crimes
      - fbi_index_crimes
    key: [month, primary_description, district]
    kafka:
      topic: ${out}.crime_stats
  anomalies:
    from: anomaly_rule
    key: [start_date, district]
    kafka:
      topic: ${out}.anomalies
