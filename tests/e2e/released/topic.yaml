# The steps of file.yaml, between Kafka and PostgreSQL.
version: 1
params: {name: null, interval: 200ms}
name: ${name}
timezone: America/Chicago
checkpoint_interval: ${interval}
cluster: {partitions: 2}
kafka: {brokers: "${file:brokers}"}
sources:
  numbers:
    kafka: {topic: "${name}-numbers"}
    fields: {at: time, id: integer, k: text, n: integer, x: float, odd: boolean, act: text}
    time: {field: at, delay: 1m, idle_after: 1h}
steps:
  checked:
    from: numbers
    transform: {plugin: test-faulty.wasm, keep: [id, k, x, odd]}
  named:
    from: checked
    lookup: {file: names.csv, on: {k: k}, fields: {name: text}}
  unique:
    from: named
    dedupe: {key: [id]}
  sliding:
    from: checked
    window: {size: 10m, slide: 5m, key: [k], plugin: test-sum.wasm}
  sessions:
    from: unique
    window: {gap: 45s, key: [k], plugin: test-sum.wasm}
  monthly:
    from: unique
    window:
      size: 1mo
      key: [name, odd]
      labels: {month: "%Y-%m"}
      plugin: aggregate
      settings:
        columns:
          records: count
          integers: {sum: n}
          floats: {mean: x}
          least: {min: x}
          greatest: {max: k}
          earliest: {first: id}
          latest: {last: id}
          few: {approx_distinct: n}
          median: {approx_percentile: n, percent: 50}
  all:
    from: unique
    window: {size: all, plugin: aggregate, settings: {columns: {ids: {approx_distinct: id}}}}
  running:
    from: unique
    rule: {key: [k], keep: [id, k], expiry: 1d, plugin: test-running.wasm}
  retries:
    from: numbers
    dedupe: {key: [k, n], within: 10m}
  paired:
    from: retries
    join: {with: numbers, on: {k: k}, after: 1m, kind: left, fields: {later: n}, where: later > n}
  in_sql:
    from: paired
    window:
      size: 10m
      slide: 5m
      offset: 1m
      plugin: aggregate
      settings:
        columns:
          values: count(distinct later)
          exact: sum(x::decimal(38, 2))
          spread: stddev(x)
          highest: arg_max(id, n)
  sessions_in_sql:
    from: numbers
    window: {gap: 45s, key: [k], plugin: aggregate, settings: {columns: {values: count(distinct n)}}}
  best:
    from: unique
    top: {n: 2, by: "n desc, x", key: [k], size: 1h, rank: place}
  quiet:
    from: unique
    rule: {key: [k], plugin: silence, settings: {after: 45s}}
  as_of:
    from: unique
    join: {with: retries, on: {n: n}, latest: true, kind: left, fields: {last_id: id}}
sinks:
  sliding: {from: sliding, kafka: {topic: "${name}-sliding"}}
  sessions: {from: sessions, mode: update, sql: {database: "${file:database}", table: "${name}_sessions"}}
  monthly: {from: monthly, mode: complete, key: [name, odd], sql: {database: "${file:database}", table: "${name}_monthly"}}
  all: {from: all, kafka: {topic: "${name}-all"}}
  running: {from: running, kafka: {topic: "${name}-running"}}
  best: {from: best, kafka: {topic: "${name}-best"}}
  quiet: {from: quiet, kafka: {topic: "${name}-quiet"}}
  as_of: {from: as_of, kafka: {topic: "${name}-as_of"}}
  in_sql: {from: in_sql, kafka: {topic: "${name}-in_sql"}}
  sessions_in_sql: {from: sessions_in_sql, kafka: {topic: "${name}-sessions_in_sql"}}
rejected: {topic: "${name}-rejected"}
