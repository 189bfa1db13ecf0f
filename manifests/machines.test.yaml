version: 1

cases:
  records are counted by the type of engine:
    records:
      - {UDI: 1, Type: L}
      - {UDI: 2, Type: M}
      - {UDI: 3, Type: L}
    expect:
      by_type:
        - {engine_type: L, count: 2}
        - {engine_type: M, count: 1}
