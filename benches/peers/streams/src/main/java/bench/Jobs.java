package bench;

import static bench.Shape.DAY;
import static bench.Shape.MINUTE;

import bench.Message.Mark;
import bench.Message.Tally;
import com.alibaba.fastjson2.JSONWriter;
import java.io.IOException;
import java.nio.file.Path;
import java.time.Instant;
import java.util.HashSet;
import java.util.Map;
import java.util.Objects;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.function.BiFunction;
import java.util.function.Function;
import java.util.stream.IntStream;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.processor.StreamPartitioner;
import org.apache.kafka.streams.state.Stores;

/** The four topologies. Every store is in memory and has a changelog. In keys, empty text stands for null. */
final class Jobs {
    private static final long[] ONE = {1};

    private final StreamsBuilder builder = new StreamsBuilder();
    private final Map<Long, String> bounds = new ConcurrentHashMap<>();
    private final KStream<byte[], byte[]> input;
    private final int inputPartitions;
    private final String out;
    private final int parallelism;

    Jobs(String topic, int inputPartitions, String out, int parallelism) {
        this.input = builder.stream(topic, Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()));
        this.inputPartitions = inputPartitions;
        this.out = out;
        this.parallelism = parallelism;
    }

    Topology build(String job, Path table) throws IOException {
        switch (job) {
            case "sf" -> sf(Inputs.radioCodes(table));
            case "chicago" -> chicago(Inputs.iucrCodes(table));
            case "keys" -> keys();
            case "relay" -> relay();
            default -> throw new IllegalArgumentException("expected sf, chicago, keys or relay, found " + job);
        }
        return builder.build();
    }

    /** A repeat can be in any partition, so calls are shuffled by id; only sums of panes take the second shuffle. */
    private void sf(Map<String, String> descriptions) {
        var sliding = new Shape.Fixed(10 * MINUTE, 5 * MINUTE);
        var calls = source(10 * MINUTE, 5 * MINUTE, json -> {
            var call = Inputs.call(json);
            String kind = orEmpty(Inputs.tidy(call.original_crime_type_name)) + '\0' + orEmpty(Inputs.tidy(call.disposition));
            return KeyValue.pair(Inputs.tidy(call.crime_id), new Tally(Inputs.millis(call.call_date_time), kind, ONE));
        });
        var unique = shuffle(calls, "ids", inputPartitions).process(() -> new Dedupe("seen", sliding), cached("seen"));
        var panes = windows(unique, cached("panes"), new Shape.Fixed(5 * MINUTE, 5 * MINUTE));
        var counts = windows(shuffle(panes, "kinds", parallelism), cached("counts"), sliding);
        sink(counts, "counts", (kind, sum) -> {
            int split = kind.lastIndexOf('\0');
            String disposition = orNull(kind.substring(split + 1));
            return json(
                    "window_start", text(sum.time()),
                    "window_end", text(sliding.endOf(sum.time())),
                    "original_crime_type_name", orNull(kind.substring(0, split)),
                    "disposition", disposition,
                    "description", descriptions.get(disposition),
                    "count", sum.counts()[0]);
        });
    }

    /** Each input partition sums its own days, and both branches share the one small shuffle of those sums. */
    private void chicago(Map<String, Inputs.Code> codes) {
        var crimes = source(DAY, DAY, csv -> {
            var crime = Inputs.crime(csv, codes);
            if (crime.code() == null) {
                return KeyValue.pair(null, new Tally(crime.time(), "", ONE));
            }
            long[] counts = {1, crime.arrest() ? 1 : 0, crime.domestic() ? 1 : 0, crime.code().indexed() ? 1 : 0};
            return KeyValue.pair(orEmpty(crime.district()), new Tally(crime.time(), crime.code().description(), counts));
        });
        var days = shuffle(windows(crimes, cached("days"), new Shape.Fixed(DAY, DAY)), "districts", inputPartitions);

        sink(windows(days, cached("months"), new Shape.Months()), "crime_stats", (district, sum) -> json(
                "month", text(sum.time()).substring(0, 7),
                "primary_description", sum.detail(),
                "district", district.isEmpty() ? null : Long.valueOf(district),
                "total_crimes", sum.counts()[0],
                "crimes_with_arrest", sum.counts()[1],
                "domestic_violence_crimes", sum.counts()[2],
                "fbi_index_crimes", sum.counts()[3]));

        var week = new Shape.Fixed(7 * DAY, DAY);
        var totals = days.mapValues(each -> each instanceof Tally day ? new Tally(day.time(), "", day.counts()) : each);
        sink(windows(totals, cached("weeks"), week), "anomalies", (district, sum) -> {
            double percentage = 100.0 * sum.counts()[3] / sum.counts()[0];
            return district.isEmpty() || percentage <= 60 ? null : json(
                    "start_date", text(sum.time()),
                    "end_date", text(week.endOf(sum.time())),
                    "district", Long.valueOf(district),
                    "fbi_index_crimes", sum.counts()[3],
                    "total_crimes", sum.counts()[0],
                    "fbi_crime_percentage", percentage);
        });
    }

    /** A user seldom comes twice between commits, so neither summing before the shuffle nor the cache would save work. */
    private void keys() {
        var visits = source(MINUTE, DAY, json -> {
            var visit = Inputs.visit(json);
            return KeyValue.pair(orEmpty(visit.user), new Tally(Inputs.millis(visit.time), "", ONE));
        });
        builder.addStateStore(Stores.keyValueStoreBuilder(new HashStore.Supplier("counts"), Serdes.Bytes(), Serdes.ByteArray()));
        var counts = windows(shuffle(visits, "users", inputPartitions), "counts", new Shape.Fixed(DAY, DAY));
        sink(counts, "counts", (user, sum) -> json(
                "window_start", text(sum.time()),
                "window_end", text(sum.time() + DAY),
                "user", orNull(user),
                "count", sum.counts()[0]));
    }

    private void relay() {
        input.mapValues(Inputs::call)
                .filter((key, call) -> "ARR".equals(call.disposition))
                .mapValues(call -> json(
                        "crime_id", call.crime_id,
                        "original_crime_type_name", call.original_crime_type_name,
                        "disposition", call.disposition))
                .to(out + ".calls", Produced.with(Serdes.ByteArray(), Serdes.ByteArray()));
    }

    private KStream<String, Message> source(long delay, long pane, Function<byte[], KeyValue<String, Tally>> parse) {
        return input.process(() -> new Watermarks.Source(parse, delay, pane));
    }

    /** One partition for each thread: more would only add tasks, and markers to each commit. */
    private KStream<String, Message> shuffle(KStream<String, Message> stream, String name, int sources) {
        Set<Integer> all = new HashSet<>(IntStream.range(0, parallelism).boxed().toList());
        StreamPartitioner<String, Message> partitioner = (topic, key, message, partitions) ->
                Optional.of(message instanceof Mark ? all : Set.of(Math.floorMod(key.hashCode(), partitions)));
        String marks = name + "-marks";
        builder.addStateStore(Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore(marks), Serdes.Integer(), Serdes.Long()));
        return stream.repartition(Repartitioned.with(Serdes.String(), Message.SERDE)
                        .withName(name)
                        .withNumberOfPartitions(parallelism)
                        .withStreamPartitioner(partitioner))
                .process(() -> new Watermarks.Least(marks, sources), marks);
    }

    private static KStream<String, Message> windows(KStream<String, Message> stream, String store, Shape shape) {
        return stream.process(() -> new Windows(store, shape), store);
    }

    /** The cache turns an entry's many updates between two commits into one changelog record. */
    private String cached(String name) {
        var store = Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore(name), Serdes.Bytes(), Serdes.ByteArray());
        builder.addStateStore(store.withCachingEnabled());
        return name;
    }

    /** `row` gives null for a sum that has no row. Without keys, the producer fills one partition's batch at a time. */
    private void sink(KStream<String, Message> sums, String name, BiFunction<String, Tally, byte[]> row) {
        sums.map((key, each) -> KeyValue.pair((byte[]) null, each instanceof Tally sum ? row.apply(key, sum) : null))
                .filter((key, json) -> json != null)
                .to(out + "." + name, Produced.with(Serdes.ByteArray(), Serdes.ByteArray()));
    }

    private static byte[] json(Object... namesAndValues) {
        try (var writer = JSONWriter.ofUTF8()) {
            writer.startObject();
            for (int i = 0; i < namesAndValues.length; i += 2) {
                writer.writeName((String) namesAndValues[i]);
                writer.writeColon();
                writer.writeAny(namesAndValues[i + 1]);
            }
            writer.endObject();
            return writer.getBytes();
        }
    }

    /** Many rows share a window, so each bound is formatted once. */
    private String text(long time) {
        return bounds.computeIfAbsent(time, millis -> Instant.ofEpochMilli(millis).toString());
    }

    private static String orEmpty(Object value) {
        return Objects.toString(value, "");
    }

    private static String orNull(String text) {
        return text.isEmpty() ? null : text;
    }
}
