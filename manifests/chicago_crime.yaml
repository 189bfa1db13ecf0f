# Keeps monthly statistics of Chicago's crimes in a table, and reports districts with many FBI index crimes to a topic.
version: 1
name: chicago-crime

params:
  topic: kafka-input
  iucr_codes: ../examples/chicago/iucr_codes.csv
  days: 7
  step_days: 1
  percent: 60
  delay: 1d
  anomaly_topic: kafka-output
  table: crime_stats
  database: ${DATABASE_URL:-}
  mode: append
  timezone: UTC

mode: ${mode}
timezone: ${timezone}

sources:
  crimes:
    kafka:
      topic: ${topic}
    sample: ../examples/chicago/crimes.csv
    format: csv
    columns: [ID, Date, IUCR, Arrest, Domestic, District, ComArea, Latitude, Longitude]
    fields:
      date: {type: time, name: Date}
      iucr: {type: text, name: IUCR}
      arrest: {type: boolean, name: Arrest}
      domestic: {type: boolean, name: Domestic}
      district: {type: integer, name: District}
    time:
      field: date
      delay: ${delay}

steps:
  classified:
    from: crimes
    lookup:
      file: ${iucr_codes}
      join: inner
      on:
        iucr: IUCR
      ignore_leading_zeros: true
      fields:
        primary_description: {type: text, name: PRIMARY DESCRIPTION}
        index_code: {type: text, name: INDEX CODE}

  monthly:
    from: classified
    window:
      size: 1mo
      key: [primary_description, district]
      labels:
        month: "%Y-%m"
      plugin: ../plugins/compiled/chicago-stats.wasm

  recent:
    from: classified
    window:
      size: ${days}d
      slide: ${step_days}d
      key: [district]
      plugin: ../plugins/compiled/chicago-stats.wasm

  anomaly_rule:
    from: recent
    rule:
      key: [district]
      plugin: ../plugins/compiled/chicago-anomaly.wasm
      settings:
        percent: ${percent}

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
    sql:
      database: ${database}
      table: ${table}

  anomalies:
    from: anomaly_rule
    key: [start_date, district]
    kafka:
      topic: ${anomaly_topic}
