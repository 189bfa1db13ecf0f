package bench;

import static org.apache.spark.sql.functions.*;

import java.io.IOException;
import java.nio.file.Path;
import java.util.Map;
import java.util.stream.Stream;
import org.apache.spark.api.java.function.MapFunction;
import org.apache.spark.sql.Column;
import org.apache.spark.sql.Dataset;
import org.apache.spark.sql.Encoder;
import org.apache.spark.sql.Encoders;
import org.apache.spark.sql.Row;
import org.apache.spark.sql.SparkSession;
import org.apache.spark.sql.streaming.DataStreamWriter;
import org.apache.spark.sql.streaming.Trigger;
import scala.Tuple2;
import scala.Tuple3;
import scala.Tuple4;

/**
 * The four queries. Records are parsed in a typed `map`, which joins the stage's generated code, where `from_json` and
 * `from_csv` would set up a parser for each record. Lookups go to small maps, which need no broadcast in each batch.
 */
final class Jobs {
    /**
     * Large enough to hide a batch's fixed cost, and small enough for the heap. Spark takes the same share of each
     * partition's backlog, so its one watermark leaves no partition behind.
     */
    private static final int BATCH_RECORDS = 2_000_000;

    private static final Encoder<String> TEXT = Encoders.STRING();
    private static final Encoder<Long> LONG = Encoders.LONG();
    private static final int ARREST = 1, DOMESTIC = 2, INDEXED = 4;

    private final SparkSession spark;
    private final String brokers;
    private final String topic;
    private final String out;

    Jobs(SparkSession spark, String brokers, String topic, String out) {
        this.spark = spark;
        this.brokers = brokers;
        this.topic = topic;
        this.out = out;
    }

    DataStreamWriter<Row> build(String job, Path table) throws IOException {
        return switch (job) {
            case "sf" -> sf(Inputs.radioCodes(table));
            case "chicago" -> chicago(Inputs.iucrCodes(table));
            case "keys" -> keys();
            case "relay" -> relay();
            default -> throw new IllegalArgumentException("expected sf, chicago, keys or relay, found " + job);
        };
    }

    /** A call is in only two windows, and they are summed before the shuffle, so panes would add a stage and save little. */
    private DataStreamWriter<Row> sf(Map<String, String> descriptions) {
        MapFunction<byte[], Tuple4<Long, String, String, String>> parse = json -> {
            var call = Inputs.call(json);
            return new Tuple4<>(
                    Inputs.millis(call.call_date_time),
                    Inputs.tidy(call.crime_id),
                    Inputs.tidy(call.original_crime_type_name),
                    Inputs.tidy(call.disposition));
        };
        var calls = backlog().map(parse, Encoders.tuple(LONG, TEXT, TEXT, TEXT))
                .toDF("time", "crime_id", "original_crime_type_name", "disposition");
        Column table = map(descriptions.entrySet().stream()
                .flatMap(code -> Stream.of(lit(code.getKey()), lit(code.getValue())))
                .toArray(Column[]::new));
        var counts = timed(calls, "10 minutes")
                .where("crime_id is not null")
                .dropDuplicates("crime_id", "time")
                .groupBy(window(col("time"), "10 minutes", "5 minutes"), col("original_crime_type_name"), col("disposition"))
                .count()
                .withColumn("description", try_element_at(table, col("disposition")));
        Column row = json(
                "window.start as window_start", "window.end as window_end",
                "original_crime_type_name", "disposition", "description", "count");
        return batches(counts.select(row.as("value"))).option("topic", out + ".counts");
    }

    /** One query feeds both topics, so the input is read once: it sums days, then adds each to its month and seven weeks. */
    private DataStreamWriter<Row> chicago(Map<String, Inputs.Code> codes) {
        MapFunction<byte[], Tuple4<Long, String, Long, Integer>> parse = csv -> {
            var crime = Inputs.crime(csv, codes);
            var code = crime.code();
            int flags = (crime.arrest() ? ARREST : 0)
                    | (crime.domestic() ? DOMESTIC : 0)
                    | (code != null && code.indexed() ? INDEXED : 0);
            return new Tuple4<>(crime.time(), code == null ? null : code.description(), crime.district(), flags);
        };
        var crimes = backlog().map(parse, Encoders.tuple(LONG, TEXT, LONG, Encoders.INT()))
                .toDF("time", "description", "district", "flags");
        var days = timed(crimes, "1 day")
                .where("description is not null")
                .groupBy(window(col("time"), "1 day"), col("description"), col("district"))
                .agg(count(lit(1)).as("total"), having(ARREST).as("arrests"), having(DOMESTIC).as("domestic"),
                        having(INDEXED).as("indexed"));

        // `window` has no months. Any start and end that carry the watermark's metadata are closed as its windows are.
        Column span = expr("""
                if(back is null,
                   struct(date_trunc('month', window.start) as start, date_trunc('month', window.start) + interval 1 month as end),
                   struct(window.start - make_dt_interval(back) as start, window.start + make_dt_interval(7 - back) as end))""");
        var sums = days.withColumn("back", expr("explode(array(null, 0, 1, 2, 3, 4, 5, 6))"))
                .select(
                        span.as("span", days.schema().apply("window").metadata()),
                        expr("if(back is null, description, null) as primary_description"),
                        col("district"), col("total"), col("arrests"), col("domestic"), col("indexed"))
                .groupBy("span", "primary_description", "district")
                .agg(sum("total").as("total_crimes"), sum("arrests").as("crimes_with_arrest"),
                        sum("domestic").as("domestic_violence_crimes"), sum("indexed").as("fbi_index_crimes"))
                .withColumn("fbi_crime_percentage", expr("100D * fbi_index_crimes / total_crimes"));

        Column monthly = col("primary_description").isNotNull();
        Column stats = json(
                "date_format(span.start, 'yyyy-MM') as month", "primary_description", "district",
                "total_crimes", "crimes_with_arrest", "domestic_violence_crimes", "fbi_index_crimes");
        Column anomaly = json(
                "span.start as start_date", "span.end as end_date", "district",
                "fbi_index_crimes", "total_crimes", "fbi_crime_percentage");
        return batches(sums.where(monthly.or(expr("district is not null and fbi_crime_percentage > 60")))
                .select(
                        when(monthly, out + ".crime_stats").otherwise(out + ".anomalies").as("topic"),
                        when(monthly, stats).otherwise(anomaly).as("value")));
    }

    private DataStreamWriter<Row> keys() {
        MapFunction<byte[], Tuple2<Long, String>> parse = json -> {
            var visit = Inputs.visit(json);
            return new Tuple2<>(Inputs.millis(visit.time), visit.user);
        };
        var visits = backlog().map(parse, Encoders.tuple(LONG, TEXT)).toDF("time", "user");
        var counts = timed(visits, "1 minute").groupBy(window(col("time"), "1 day"), col("user")).count();
        Column row = json("window.start as window_start", "window.end as window_end", "`user`", "count");
        return batches(counts.select(row.as("value"))).option("topic", out + ".counts");
    }

    /** Real-time mode passes each record on as it comes. Its tasks stop for every checkpoint, so those are far apart. */
    private DataStreamWriter<Row> relay() {
        MapFunction<byte[], Tuple3<String, String, String>> parse = json -> {
            var call = Inputs.call(json);
            return new Tuple3<>(call.crime_id, call.original_crime_type_name, call.disposition);
        };
        var arrests = source(Map.of()).map(parse, Encoders.tuple(TEXT, TEXT, TEXT))
                .toDF("crime_id", "original_crime_type_name", "disposition")
                .where("disposition = 'ARR'");
        return sink(arrests.select(json("crime_id", "original_crime_type_name", "disposition").as("value")))
                .option("topic", out + ".calls")
                .option("kafka.linger.ms", 1)
                .outputMode("update")
                .trigger(Trigger.RealTime("5 minutes"));
    }

    /** Few and large fetches. */
    private Dataset<byte[]> backlog() {
        return source(Map.of(
                "maxOffsetsPerTrigger", String.valueOf(BATCH_RECORDS),
                "kafka.max.poll.records", "10000",
                "kafka.max.partition.fetch.bytes", String.valueOf(4 << 20),
                // A task's last fetch finds nothing, and the next batch would wait behind it.
                "kafka.fetch.max.wait.ms", "50"));
    }

    private Dataset<byte[]> source(Map<String, String> options) {
        return spark.readStream()
                .format("kafka")
                .option("kafka.bootstrap.servers", brokers)
                .option("subscribe", topic)
                .option("startingOffsets", "earliest")
                .option("groupIdPrefix", out)
                // The kernel grows a socket's buffer only if it is left to it.
                .option("kafka.receive.buffer.bytes", -1)
                .options(options)
                .load()
                .select("value")
                .as(Encoders.BINARY());
    }

    private DataStreamWriter<Row> batches(Dataset<Row> rows) {
        return sink(rows)
                // Few and large requests; the end of a batch flushes them.
                .option("kafka.batch.size", 512 << 10)
                .option("kafka.linger.ms", 100)
                .outputMode("append")
                .trigger(Trigger.ProcessingTime("1 second"));
    }

    private DataStreamWriter<Row> sink(Dataset<Row> rows) {
        return rows.writeStream().format("kafka").option("kafka.bootstrap.servers", brokers);
    }

    private static Dataset<Row> timed(Dataset<Row> rows, String delay) {
        return rows.withColumn("time", timestamp_millis(col("time"))).withWatermark("time", delay);
    }

    private static Column having(int flag) {
        return count_if(col("flags").bitwiseAND(flag).notEqual(0));
    }

    private static Column json(String... fields) {
        return to_json(expr("struct(" + String.join(", ", fields) + ")"), Map.of("ignoreNullFields", "false"));
    }
}
