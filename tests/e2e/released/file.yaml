# Every kind of step, with sinks that need no server.
version: 1
name: released
timezone: America/Chicago
trigger: 100ms
sources:
  numbers:
    file: numbers.csv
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
  sliding: {from: sliding, file: out/sliding.jsonl}
  sessions: {from: sessions, mode: update, sql: {table: sessions}}
  monthly: {from: monthly, mode: complete, key: [name, odd], sql: {table: monthly}}
  all: {from: all, file: out/all.jsonl}
  running: {from: running, file: out/running.jsonl}
  best: {from: best, file: out/best.jsonl}
  quiet: {from: quiet, file: out/quiet.jsonl}
  as_of: {from: as_of, file: out/as_of.jsonl}
  in_sql: {from: in_sql, file: out/in_sql.jsonl}
  sessions_in_sql: {from: sessions_in_sql, file: out/sessions_in_sql.jsonl}
