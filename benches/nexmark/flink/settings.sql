-- Runs before each query. Everything is set for the least CPU time, and a query may override a setting.

-- The queries run as they would on a live topic. Batch mode would give no result before the end of the input.
SET 'execution.runtime-mode' = 'streaming';
-- One task for each operator, as streamhost has one worker. More would only add coordination.
SET 'parallelism.default' = '1';
-- Days and hours are those of UTC, which also spares converting between zones.
SET 'table.local-time-zone' = 'UTC';

-- State stays as objects on the heap. RocksDB would serialize it at every access.
SET 'state.backend.type' = 'hashmap';
-- Chained operators hand a row on without copying it.
SET 'pipeline.object-reuse' = 'true';
-- A checkpoint of heap state writes all of it. This makes a thirtieth as many as streamhost does.
SET 'execution.checkpointing.interval' = '30 s';

-- Large buffers that are seldom flushed mean fewer hand-overs between the threads of two tasks.
SET 'taskmanager.memory.segment-size' = '256 kb';
SET 'execution.buffer-timeout.interval' = '1 s';
-- Window aggregates buffer their rows here, and must flush them early if it runs out.
SET 'taskmanager.memory.managed.size' = '1 gb';

-- A query that updates its results does so once a second, like streamhost's trigger. No second has this many rows.
SET 'table.exec.mini-batch.enabled' = '${updates}';
SET 'table.exec.mini-batch.allow-latency' = '1 s';
SET 'table.exec.mini-batch.size' = '10000000';

-- With one task, a key's updates cannot overtake each other, so the sink needs no state or shuffle to order them.
SET 'table.exec.sink.upsert-materialize' = 'NONE';
SET 'table.exec.sink.keyed-shuffle' = 'NONE';
-- The sink has no use for a row's event time.
SET 'table.exec.sink.rowtime-inserter' = 'DISABLED';

-- The tables below hold only options. A query adds the columns that it needs, and the JSON parser skips the rest.
CREATE TABLE endless_source WITH (
    'connector' = 'kafka',
    'topic' = '${topic}',
    'format' = 'json',
    'scan.startup.mode' = 'earliest-offset',
    'properties.bootstrap.servers' = '${brokers}',
    'properties.group.id' = '${out}',
    'properties.isolation.level' = 'read_committed',
    -- Fewer hand-overs from the fetcher thread, and fewer reads of the socket. Neither waits for more data.
    'properties.max.poll.records' = '10000',
    'properties.receive.buffer.bytes' = '1048576',
    -- The broker has checked these sums already.
    'properties.check.crcs' = 'false',
    -- Nothing reads the client's metrics.
    'properties.register.consumer.metrics' = 'false',
    'properties.enable.metrics.push' = 'false'
);

-- At the end of the topic, the job closes its windows, commits in a final checkpoint and ends, with no idle wait.
CREATE TABLE bounded_source WITH ('scan.bounded.mode' = 'latest-offset') LIKE endless_source;

CREATE TABLE kafka_sink WITH (
    'topic' = '${out}.results',
    'properties.bootstrap.servers' = '${brokers}',
    -- The same guarantee, and the same text for times and decimals, as streamhost's sink.
    'sink.delivery-guarantee' = 'exactly-once',
    'sink.transactional-id-prefix' = '${out}',
    'value.format' = 'json',
    'value.json.timestamp-format.standard' = 'ISO-8601',
    'value.json.encode.decimal-as-plain-number' = 'true',
    -- Producers are used again, not made anew for each checkpoint.
    'sink.transaction-naming-strategy' = 'POOLING',
    -- Flink's default of an hour is more than a broker allows.
    'properties.transaction.timeout.ms' = '600000',
    -- No row is visible before the commit, so large batches delay nothing. Compressing them would only cost CPU time.
    'properties.batch.size' = '262144',
    'properties.linger.ms' = '50',
    'properties.compression.type' = 'none',
    -- Nothing reads the client's metrics.
    'properties.register.producer.metrics' = 'false',
    'properties.enable.metrics.push' = 'false'
);

CREATE TABLE append_sink WITH ('connector' = 'kafka') LIKE kafka_sink;

CREATE TABLE upsert_sink WITH (
    'connector' = 'upsert-kafka',
    'key.format' = 'json',
    -- Only a key's last row in each second is written. A top-N has no mini-batches, and would send every change.
    'sink.buffer-flush.interval' = '1 s',
    'sink.buffer-flush.max-rows' = '10000000'
) LIKE kafka_sink;
