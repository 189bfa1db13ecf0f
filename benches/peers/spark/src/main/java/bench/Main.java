package bench;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.admin.Admin;
import org.apache.spark.sql.SparkSession;
import org.apache.spark.sql.streaming.StreamingQuery;
import org.apache.spark.sql.streaming.StreamingQueryException;

/** Starts and stops Spark queries as standard input tells it to, so that one JVM can be warmed and then measured. */
public final class Main {
    private static SparkSession session;

    public static void main(String[] args) {
        try {
            serve(args[0], Integer.parseInt(args[1]));
        } catch (Exception error) {
            fail(error);
        }
        System.exit(0);
    }

    private static void serve(String brokers, int parallelism) throws Exception {
        var commands = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        StreamingQuery running = null;
        for (String line; (line = commands.readLine()) != null; ) {
            String[] words = line.split("\t");
            if (words[0].equals("start") && words.length == 6 && running == null) {
                String job = words[1], topic = words[2];
                // In real-time mode each partition holds a task slot for good.
                int slots = job.equals("relay") ? partitions(brokers, topic) : parallelism;
                var jobs = new Jobs(session(slots, parallelism), brokers, topic, words[3]);
                running = jobs.build(job, Path.of(words[4])).option("checkpointLocation", words[5]).start();
                watch(running);
                System.out.println("started");
            } else if (line.equals("stop") && running != null) {
                running.stop();
                running = null;
                // Otherwise the stopped query's state stays on the heap until the next maintenance.
                org.apache.spark.sql.execution.streaming.state.StateStore.stop();
                System.out.println("stopped");
            } else {
                throw new IllegalArgumentException("expected start and stop by turns, found: " + line);
            }
        }
        if (running != null) {
            running.stop();
        }
    }

    /** The session outlives a query, so that the next finds its generated code compiled. */
    private static SparkSession session(int slots, int parallelism) {
        String master = "local[" + slots + "]";
        if (session != null && !session.sparkContext().master().equals(master)) {
            session.stop();
        }
        session = SparkSession.builder()
                .master(master)
                .config("spark.driver.host", "127.0.0.1")
                .config("spark.driver.bindAddress", "127.0.0.1")
                .config("spark.ui.enabled", false)
                .config("spark.sql.session.timeZone", "UTC")
                // One state store for each core: the default of 200 would write 200 files a batch.
                .config("spark.sql.shuffle.partitions", parallelism)
                // The shuffle stays in the page cache.
                .config("spark.shuffle.compress", false)
                .config("spark.shuffle.checksum.enabled", false)
                .config("spark.shuffle.file.buffer", "1m")
                // The default state store is a hash map on the heap, with no JNI call for each key as RocksDB has.
                .config("spark.sql.streaming.maxBatchesToRetainInMemory", 1)
                // Checkpoints by plain rename, with no checksum files beside them.
                .config("spark.hadoop.fs.file.impl", LocalFiles.class.getName())
                .config(
                        "spark.sql.streaming.checkpointFileManagerClass",
                        "org.apache.spark.sql.execution.streaming.checkpointing.FileSystemBasedCheckpointFileManager")
                .config("spark.sql.streaming.checkpoint.fileChecksum.enabled", false)
                .getOrCreate();
        return session;
    }

    private static int partitions(String brokers, String topic) throws Exception {
        try (var admin = Admin.create(Map.of("bootstrap.servers", brokers))) {
            return admin.describeTopics(List.of(topic)).allTopicNames().get().get(topic).partitions().size();
        }
    }

    private static void watch(StreamingQuery query) {
        new Thread(() -> {
            try {
                query.awaitTermination();
            } catch (StreamingQueryException error) {
                fail(error);
            }
        }).start();
    }

    private static void fail(Throwable error) {
        error.printStackTrace();
        System.exit(1);
    }
}
