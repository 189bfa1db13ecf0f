# Measures Belo Horizonte's traffic from radar readings, by sensor and by type of vehicle, and finds jams and silent
# sensors.
version: 1
name: traffic

params:
  topic: traffic
  surge: 1.5
  slowdown: 0.7
  history: 3
  silence: 10m
  delay: 30m
  follow_clock: false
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
      follow_clock: ${follow_clock}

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

  quiet:
    from: readings
    rule:
      key: [sensor]
      plugin: silence
      settings:
        after: ${silence}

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

  silent:
    from: quiet
    console:
