# Measures Belo Horizonte's traffic from radar readings, by sensor and by type of vehicle, and finds jams.
version: 1
name: traffic

params:
  topic: traffic
  surge: 1.5
  slowdown: 0.7
  history: 3
  delay: 30m
  mode: append
  timezone: UTC

mode: ${mode}
timezone: ${timezone}

sources:
  readings:
    kafka:
      topic: ${topic}
    sample: ../examples/traffic/readings.jsonl
    fields:
      sensor: {type: integer, name: ID EQP}
      passed_at: {type: time, name: DATA HORA}
      speed: {type: float, name: VELOCIDADE AFERIDA}
      vehicle_type: {type: text, name: CLASSIFICAÇÃO}
      length: {type: float, name: TAMANHO}
    time:
      field: passed_at
      delay: ${delay}

steps:
  per_sensor:
    from: readings
    window:
      size: 5m
      key: [sensor]
      plugin: ../plugins/compiled/traffic-speed.wasm

  per_type:
    from: readings
    window:
      size: 5m
      key: [vehicle_type]
      plugin: ../plugins/compiled/traffic-speed.wasm

  jam_rule:
    from: per_sensor
    rule:
      key: [sensor]
      keep: [window_start, window_end, sensor, vehicles, avg_speed]
      plugin: ../plugins/compiled/traffic-jam.wasm
      settings:
        surge: ${surge}
        slowdown: ${slowdown}
        history: ${history}

sinks:
  flow:
    from: per_sensor
    columns: [window_start, window_end, sensor, vehicles, avg_speed]
    console:

  by_type:
    from: per_type
    console:

  jams:
    from: jam_rule
    console:
