version: 1

cases:
  a vehicle whose speed is unknown still counts:
    records:
      - &car {ID EQP: 101, DATA HORA: 2024-03-15T07:01:00, VELOCIDADE AFERIDA: 60, CLASSIFICAÇÃO: AUTOMÓVEL, TAMANHO: 4}
      - {<<: *car, VELOCIDADE AFERIDA: 40}
      - {<<: *car, VELOCIDADE AFERIDA: 999, CLASSIFICAÇÃO: MOTO}
    expect:
      flow:
        - {window_start: 2024-03-15T07:00:00Z, window_end: 2024-03-15T07:05:00Z, sensor: 101, vehicles: 3, avg_speed: 50}
      by_type:
        - {vehicle_type: AUTOMÓVEL, vehicles: 2, avg_speed: 50, avg_length: 4}
        - {vehicle_type: MOTO, vehicles: 1, avg_speed: null}
      jams: []

  a jam is more vehicles than usual at a lower speed:
    params: {history: 1, surge: 2, slowdown: 0.5}
    records:
      - *car
      - &slow {<<: *car, DATA HORA: 2024-03-15T07:06:00, VELOCIDADE AFERIDA: 20}
      - *slow
      - {<<: *car, ID EQP: 102}
      - {<<: *slow, ID EQP: 102}
    expect:
      jams:
        - {window_start: 2024-03-15T07:05:00Z, sensor: 101, vehicles: 2, avg_speed: 20, usual_vehicles: 1, usual_speed: 60}

  a sensor is silent once the others have gone on without it:
    records:
      - *car
      - {<<: *car, ID EQP: 102}
      - {<<: *car, ID EQP: 102, DATA HORA: 2024-03-15T07:11:00}
      - {<<: *car, ID EQP: 102, DATA HORA: 2024-03-15T07:12:00}
    expect:
      silent:
        - {sensor: 101, silent_since: 2024-03-15T07:01:00Z}
