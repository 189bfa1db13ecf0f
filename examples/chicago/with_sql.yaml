# The statistics and anomalies of manifests/chicago_crime.yaml, with SQL in place of its plugins.
version: 1
name: chicago-crime-sql

params:
  topic: kafka-input
  iucr_codes: iucr_codes.csv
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
    sample: crimes.csv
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
      plugin: aggregate
      settings:
        columns:
          total_crimes: count(*)
          crimes_with_arrest: count(*) filter (where arrest)
          domestic_violence_crimes: count(*) filter (where domestic)
          fbi_index_crimes: count(*) filter (where index_code = 'I')

  recent:
    from: classified
    window:
      size: ${days}d
      slide: ${step_days}d
      key: [district]
      plugin: aggregate
      settings:
        columns:
          total_crimes: count(*)
          fbi_index_crimes: count(*) filter (where index_code = 'I')

  anomaly_rule:
    from: recent
    transform:
      plugin: select
      settings:
        add:
          fbi_crime_percentage: 100 * fbi_index_crimes / total_crimes
        where: fbi_crime_percentage > ${percent} and district is not null
        columns: [window_start, window_end, district, fbi_index_crimes, total_crimes, fbi_crime_percentage]
        rename: {window_start: start_date, window_end: end_date}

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
