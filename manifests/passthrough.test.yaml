version: 1

cases:
  any value is printed as it is:
    records:
      - "  door 18 opened"
      - '{"door": 73'
    expect:
      printed:
        - {key: null, value: "  door 18 opened"}
        - {key: null, value: '{"door": 73'}
